_target_: dgmrf.peers.gpboost
smoothness: 0.5
