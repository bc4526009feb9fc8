_target_: dgmrf.datasets.off_grid.points
name: canopy
use_covariates: false
