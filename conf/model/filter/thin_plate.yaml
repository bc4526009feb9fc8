# @package _global_
# The second-order intrinsic GMRF: fixed, in the data's units.
model:
  filter:
    _target_: dgmrf.prior.MaternFilter
    kappa2: 0.0
    tau: 1.0
  bias: false
  scale: none
