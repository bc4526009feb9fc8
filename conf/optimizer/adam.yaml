_target_: torch.optim.Adam
_partial_: true
lr: ${oc.select:fit.learning_rate,0.01}
fused: true
