"""The exact Gaussian posterior of any prior and observations in `core`, without forming a matrix.

Start at `posterior`. It solves with `cg`, preconditioned by `multilevel`, and `trend` integrates the
covariates out. `dual` is the form for scattered points and areas.
"""
