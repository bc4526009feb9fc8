metric: val/crps  # what a run returns to Hydra's sweeper
