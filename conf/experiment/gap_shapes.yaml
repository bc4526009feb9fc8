# @package _global_
# Error bars and samples on seven fields under five shapes of gap.
defaults:
  - override /fit: stacked

each_row: data=rain,chlorophyll,landsat,satellite,simulated,aster,air fit.samples=12
rows:
  scattered: gaps=clouds,overcast,sparse
  wide: gaps=edge,hole gaps.place=0,1,2,3

callbacks:
  plot: false
