_target_: dgmrf.datasets.cases.storm
