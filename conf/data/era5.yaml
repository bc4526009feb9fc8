_target_: dgmrf.datasets.cases.era5
