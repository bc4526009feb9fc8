_target_: dgmrf.peers.biharmonic
