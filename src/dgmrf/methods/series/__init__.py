"""The method for a series of rasters: one prior over space and time."""
