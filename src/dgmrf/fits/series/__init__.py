"""The fit of a series: a function of the time `lags`, and `em` for the dates. Start at `learn`."""
