_target_: dgmrf.datasets.stations.germany
fold: 1
