_target_: dgmrf.peers.label_propagation
