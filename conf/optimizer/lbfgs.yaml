_target_: torch.optim.LBFGS
_partial_: true
lr: 1
max_iter: ${oc.select:fit.iterations,15}
line_search_fn: strong_wolfe
