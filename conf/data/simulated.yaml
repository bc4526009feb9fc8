_target_: dgmrf.datasets.heaton.heaton
name: simulated
