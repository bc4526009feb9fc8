_target_: dgmrf.prior.SeqFilter
size: 7
smoothing: 0.96
