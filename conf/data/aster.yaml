_target_: dgmrf.datasets.cases.aster
