_target_: dgmrf.datasets.off_grid.points
name: sic97
use_covariates: false
