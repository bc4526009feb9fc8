"""`dgmrf train` and `gather`: Hydra, Lightning and wandb around any fit. Imports all but `cli`."""
