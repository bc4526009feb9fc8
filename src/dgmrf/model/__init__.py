"""A fitted model in plain arrays, and prediction with it. Imports `inference` and below, and no torch."""
