# @package _global_
# Section 6.1: the toy data have mean zero, so there is no bias, trend or centring.
defaults:
  - override /data: toy
model:
  bias: false
  trend: none
  scale: none
