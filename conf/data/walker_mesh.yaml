_target_: dgmrf.datasets.off_grid.walker_mesh
seed: 0
