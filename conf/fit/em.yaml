_target_: dgmrf.training.em.EmFit
steps: 16
iterations: 15
