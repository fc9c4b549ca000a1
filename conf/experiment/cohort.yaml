# @package _global_
# Any groups of people with one label each. It is a second name for pd_et.
defaults:
  - pd_et
