_target_: dgmrf.peers.intrinsic_gmrf
stiffness: null
