"""`dgmrf train` and `dgmrf gather`: Hydra, Lightning and wandb around any fit.

A command goes through these modules in order:

1. `main.py` hands it to Hydra, once `overrides.py` has tried out every run that it stands for.
2. `build.py` makes the data and a fit (`fits/`) from a run's config.
3. `run.py` trains the fit inside `module.py`, while `callbacks.py` logs, scores, draws and saves.
4. Later, `gather/` makes a table of the folders that the runs wrote.
"""
