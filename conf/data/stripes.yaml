_target_: dgmrf.datasets.cases.stripes
