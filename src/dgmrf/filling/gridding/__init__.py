"""`grid`: a map from scattered points, or from a coarser map. Start at `api`."""
