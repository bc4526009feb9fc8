_target_: dgmrf.datasets.cases.hole
