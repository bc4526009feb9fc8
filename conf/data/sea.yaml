_target_: dgmrf.datasets.cases.sea
