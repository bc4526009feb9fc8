# @package _global_
defaults:
  - override /optimizer: lbfgs
fit:
  _target_: dgmrf.training.fits.em.EmFit
  steps: 16
  iterations: 15
  linear_steps: 8
