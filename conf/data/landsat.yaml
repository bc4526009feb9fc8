_target_: dgmrf.datasets.cases.landsat
