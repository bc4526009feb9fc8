"""Prediction from points or area means: a `matern` prior, and the `surface` or `areas` under it."""
