_target_: dgmrf.training.collapsed.CollapsedFit
steps: 12
iterations: 15
