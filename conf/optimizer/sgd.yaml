# @package _global_
optimizer:
  _target_: torch.optim.SGD
  _partial_: true
  lr: ${oc.select:fit.learning_rate,0.01}
  momentum: 0.9
trainer:
  gradient_clip_val: 1.0  # with little noise the ELBO is so stiff that plain steps would diverge
