# @package _global_
# Lower the learning rate when val/crps has not improved for so many validations.
scheduler:
  _target_: torch.optim.lr_scheduler.ReduceLROnPlateau
  _partial_: true
  factor: 0.5
  patience: 1
validation:
  share: 0.1
