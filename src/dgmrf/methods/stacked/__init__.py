"""The method for a raster: a stack of DGMRF priors, fitted in closed form."""
