# @package _global_
# Whether a correlated q helps the non-linear model, on a grid small enough for q to settle.
defaults:
  - toy
each_row: data.edges=true data.rows=60 data.columns=80 model.depth=3 model.scale=max seed=0,1,2
rows:
  linear: ""
  prelu: model.activation=prelu fit=paper fit.steps=3000 fit.q_samples=1
  prelu_correlated: model.activation=prelu fit=paper fit.steps=3000 fit.q_samples=1 fit.q_depth=4
