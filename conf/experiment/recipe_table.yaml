# @package _global_
# The paper's recipe with one change at a time, on a small budget.
each_row: data=satellite model.depth=5 fit=paper fit.steps=2000 fit.q_samples=2 posterior.draws=16 seed=0,1
rows:
  unchanged: ""
  beta_starts_at_ols: fit.q_start=ols
  filters_start_at_identity: model.filter.smoothing=0
  no_biases: model.bias=false
  gaps_start_at_zero: fit.q_start=zero
  intrinsic: model.intrinsic=true
