"""The method for a raster: several DGMRF priors, fitted in closed form, whose fills are mixed.

Start at `method`. The fit goes from the `variogram` to a `pilot` fill, then to more `members`, and weighs
them by `stacking`. The sd rests on the `terms`. In a stack, other slices become covariates by `lending`.
"""
