# @package _global_
# Graphs with half of their nodes hidden.
each_row: data=chameleon,squirrel,walker_mesh data.seed=0,1,2,3,4
rows:
  igmrf: fit=igmrf
  label_propagation: fit=label_propagation
  dgmrf: fit=stacked
callbacks:
  plot: false
