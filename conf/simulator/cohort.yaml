# A second name for pd_et.
defaults:
  - pd_et
