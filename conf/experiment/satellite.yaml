# @package _global_
# The competition of Heaton et al. (2019), with the paper's best architecture and an intrinsic first layer.
defaults:
  - override /data: satellite
model:
  depth: 5
  intrinsic: true
