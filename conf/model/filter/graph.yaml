# @package _global_
# For data on a graph. The noise matters there, so it is learned.
model:
  filter:
    _target_: dgmrf.prior.layers.graph.GraphLayer
  sigma: 0.5
  learn_sigma: true
