"""The types that every step shares, and the contracts of methods, priors and observations."""
