# Processes on this machine share the grids out. It needs a batch_size.
defaults:
  - default
  - _self_
devices: 2
strategy: ddp
