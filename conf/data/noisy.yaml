_target_: dgmrf.datasets.cases.noisy
