_target_: dgmrf.datasets.off_grid.wikipedia
name: chameleon
seed: 0
