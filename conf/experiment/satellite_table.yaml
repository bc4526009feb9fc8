# @package _global_
# The paper's five linear DGMRF rows and its ablation, and each seq row again with an intrinsic first layer.
each_row: data=satellite seed=0,1,2,3,4
rows:
  seq5_depth1: model.depth=1
  seq5_depth1_intrinsic: model.depth=1 model.intrinsic=true
  seq5_depth3: model.depth=3
  seq5_depth3_intrinsic: model.depth=3 model.intrinsic=true
  seq5_depth5: model.depth=5
  seq5_depth5_intrinsic: model.depth=5 model.intrinsic=true
  seq3_depth5: model/filter=seq3 model.depth=5
  seq3_depth5_intrinsic: model/filter=seq3 model.depth=5 model.intrinsic=true
  plus_depth5: model/filter=plus model.depth=5
  seq5_depth5_ols: model.depth=5 model.trend=ols
