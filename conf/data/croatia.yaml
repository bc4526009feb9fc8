_target_: dgmrf.datasets.stations.croatia
fold: 1
