# @package _global_
# Optuna chooses the runs of `dgmrf train -m`. A key on the command line replaces its entry in `params`.
search:
  metric: val/crps
  trials: 20
  sampler:
    _target_: optuna.samplers.TPESampler
    seed: 0
validation:
  share: 0.1
hydra:
  sweeper:
    _target_: hydra_plugins.dgmrf.OptunaSearch
    max_batch_size: 1  # trials at once; raise it with a parallel launcher
    params:
      model/filter: plus,seq3,seq5
      model.depth: range(1,6)
      model.channels: 1,4
