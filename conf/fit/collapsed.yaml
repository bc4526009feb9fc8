_target_: dgmrf.training.fits.collapsed.CollapsedFit
steps: 12
iterations: 15
