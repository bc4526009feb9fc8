_target_: dgmrf.fits.gradient.em.EmFit
steps: 16
iterations: 15
linear_steps: 8
