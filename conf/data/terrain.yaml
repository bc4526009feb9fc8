_target_: dgmrf.datasets.cases.terrain
