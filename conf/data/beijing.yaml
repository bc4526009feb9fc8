_target_: dgmrf.datasets.stations.beijing
