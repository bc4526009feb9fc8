_target_: dgmrf.peers.whittaker
stiffness: null
