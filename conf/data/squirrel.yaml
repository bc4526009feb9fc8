_target_: dgmrf.datasets.off_grid.wikipedia
name: squirrel
seed: 0
