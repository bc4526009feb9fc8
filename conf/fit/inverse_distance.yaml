_target_: dgmrf.peers.inverse_distance
