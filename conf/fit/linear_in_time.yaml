_target_: dgmrf.peers.linear_in_time
