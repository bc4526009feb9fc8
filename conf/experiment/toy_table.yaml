# @package _global_
# Section 6.1: inpainting beside the true Matérn model, without and with edges.
defaults:
  - toy
each_row: data.edges=false,true seed=0,1,2
rows:
  matern: model/filter=matern seed=0
  plus_depth1: model/filter=plus model.depth=1
  plus_depth3: model/filter=plus model.depth=3
  seq3_depth1: model/filter=seq3 model.depth=1
  seq3_depth3: model/filter=seq3 model.depth=3
  seq5_depth1: model/filter=seq5 model.depth=1
  seq5_depth3: model/filter=seq5 model.depth=3
  # This family holds the true model, so any shortfall is the fit's: EM shows what the mean-field bound costs.
  plus_depth1_em: model/filter=plus fit=em fit.steps=40
