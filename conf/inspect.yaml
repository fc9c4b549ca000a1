defaults:
  - common
  - _self_
  - read: default

input: ???
limit: 100  # files to look at; null: all
