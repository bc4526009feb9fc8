_target_: dgmrf.prior.PlusFilter
smoothing: 0.96
