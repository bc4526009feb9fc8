# @package _global_
# The paper's non-linear row, with the smooth activation and fitted by EM.
defaults:
  - override /data: satellite
  - override /fit: em
model:
  depth: 5
  intrinsic: true
  activation: smooth
fit:
  steps: 20
