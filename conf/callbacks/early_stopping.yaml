# @package _global_
# Also stop once that score has not improved for so many validations.
defaults:
  - best_checkpoint
  - _self_
callbacks:
  early_stopping:
    _target_: pytorch_lightning.callbacks.EarlyStopping
    monitor: val/crps
    patience: 3
