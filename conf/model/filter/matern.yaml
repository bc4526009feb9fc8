# @package _global_
# Fixed, in the data's units; model.depth is the smoothness γ. The defaults are the toy data's true model.
model:
  filter:
    _target_: dgmrf.prior.MaternFilter
    kappa2: 0.0032
    tau: 1.0
  bias: false
  scale: none
