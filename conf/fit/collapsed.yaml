_target_: dgmrf.fits.gradient.collapsed.CollapsedFit
steps: 12
iterations: 15
