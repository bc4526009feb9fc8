_target_: dgmrf.datasets.cases.madrid
pattern: 0
