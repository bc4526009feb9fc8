# @package _global_
defaults:
  - override /optimizer: lbfgs
fit:
  _target_: dgmrf.training.fits.collapsed.CollapsedFit
  steps: 12
  iterations: 15
