# @package _global_
# What each part of the model of `fill` earns. The sea is filled date by date, since a joint series has no members.
defaults:
  - override /fit: stacked
each_row: data=satellite,simulated,landsat,aster,air,stripes,hole,sparse,noisy,bands,sea fit.rounds=0
rows:
  default: fit.effort=balanced
  variogram_alone: fit.members=[]
  no_intrinsic7: fit.members=[directional5,intrinsic3,stationary5]
  no_directional5: fit.members=[intrinsic7,intrinsic3,stationary5]
  no_intrinsic3: fit.members=[intrinsic7,directional5,stationary5]
  no_stationary5: fit.members=[intrinsic7,directional5,intrinsic3]
  no_local_scale: fit.local_scale=false
  no_stacking: fit.stacking=false
  no_calibration: fit.calibration=false
  no_neighbours: fit.neighbours=0
  fast: fit.effort=fast
  best: fit.effort=best
  best_not_deep: fit.effort=best fit.members=[intrinsic7,directional5,intrinsic3,stationary5,directional7]
callbacks:
  plot: false
