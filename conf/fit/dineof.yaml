_target_: dgmrf.peers.dineof
rank: null
