_target_: dgmrf.datasets.cases.rain
