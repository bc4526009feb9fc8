# @package _global_
# The non-linear model beside the linear one of the same depth.
defaults:
  - override /fit: em
each_row: model.activation=none,smooth model.depth=2 fit.steps=20 posterior.draws=64 seed=0,1
rows:
  toy: data=toy data.edges=true model.bias=false model.trend=none model.scale=none
  real: data=chlorophyll,rain,stripes model.intrinsic=true
callbacks:
  plot: false
