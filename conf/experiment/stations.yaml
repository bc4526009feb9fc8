# @package _global_
# Maps of stations over time, each tenth of the stations from the others.
each_row: data=croatia,germany data.fold=1,2,3,4,5,6,7,8,9,10
rows:
  dgmrf: fit=stacked
  inverse_distance: fit=inverse_distance
callbacks:
  plot: false
