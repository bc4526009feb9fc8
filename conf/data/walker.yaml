_target_: dgmrf.datasets.off_grid.points
name: walker
use_covariates: false
