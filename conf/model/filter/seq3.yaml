_target_: dgmrf.prior.SeqFilter
size: 3
smoothing: 0.96
