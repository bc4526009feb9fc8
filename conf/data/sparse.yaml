_target_: dgmrf.datasets.cases.sparse
