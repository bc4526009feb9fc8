_target_: dgmrf.datasets.cases.ndvi
