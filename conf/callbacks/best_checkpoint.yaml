# @package _global_
# Keep the step with the best validation score, and test that one.
callbacks:
  best_checkpoint:
    _target_: pytorch_lightning.callbacks.ModelCheckpoint
    monitor: val/crps
validation:
  share: 0.1
