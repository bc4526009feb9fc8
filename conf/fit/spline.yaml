_target_: dgmrf.peers.spline
damping: null
