_target_: dgmrf.prior.SeqFilter
size: 5
smoothing: 0.96
