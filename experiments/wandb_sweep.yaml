# wandb sweep experiments/wandb_sweep.yaml, then run the `wandb agent` line that it prints.
program: dgmrf
project: dgmrf
method: grid
metric:
  name: val/crps
  goal: minimize
parameters:
  model/filter:
    values: [plus, seq3, seq5]
  model.depth:
    values: [1, 3, 5]
  seed:
    values: [0, 1, 2]
command:
  - ${program}
  - train
  - experiment=toy
  - data.edges=true
  - validation.share=0.1
  - logger.mode=online
  - ${args_no_hyphens}
