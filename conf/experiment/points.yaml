# @package _global_
# Scattered points.
each_row: data=sic97,walker,meuse,canopy
rows:
  dgmrf: fit=stacked
  gpboost: fit=gpboost
  spline: fit=spline
  inverse_distance: fit=inverse_distance
callbacks:
  plot: false
