# @package _global_
# The paper's recipe with what it leaves unsaid changed, on a small budget.
each_row: data=satellite model.depth=3 fit=paper fit.steps=3000 fit.q_samples=1 posterior.draws=16 seed=0,1
rows:
  unchanged: ""
  degrees: fit.coordinates=[37.07,34.3,-95.91,-91.28]
  degrees_sampled: fit.coordinates=[37.07,34.3,-95.91,-91.28] fit.likelihood=sampled fit.beta_sd=1
  sampled: fit.likelihood=sampled fit.beta_sd=1
  wide_q: fit.q_sd=1
  beta_starts_at_ols: fit.q_start=ols
  identity: model.filter.smoothing=0
  no_biases: model.bias=false
  identity_no_biases: model.filter.smoothing=0 model.bias=false
  gaps_start_at_zero: fit.q_start=zero
  last_iterate: fit.keep=last
  beta_shifted: fit.beta_shift=0.3
  orientations: model.orientations=[7,4,3]
  tuned: fit.beta_shift=0.3 model.orientations=[7,4,3]
callbacks:
  plot: false
