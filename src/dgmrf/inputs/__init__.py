"""The read step: from what a user gives, labels and all, to the plain `Data` that the pipeline takes.

There is a module for each kind of data: `rasters`, `nodes`, `points` and `areas`.
"""
