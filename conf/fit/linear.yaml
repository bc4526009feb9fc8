_target_: dgmrf.peers.linear
