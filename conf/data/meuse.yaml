_target_: dgmrf.datasets.off_grid.points
name: meuse
use_covariates: false
