# @package _global_
# The gaps in the records of stations.
each_row: data=beijing
rows:
  dgmrf: fit=stacked
  linear_in_time: fit=linear_in_time
callbacks:
  plot: false
