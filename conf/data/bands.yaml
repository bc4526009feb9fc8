_target_: dgmrf.datasets.cases.bands
