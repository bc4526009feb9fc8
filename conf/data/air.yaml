_target_: dgmrf.datasets.cases.air
