"""The methods for scattered points and for area means. Start at `method`.

Their prior is a Matérn `field`, so they are kriging, and no DGMRF. The `search` maximises Vecchia's
`likelihood` for each shape of field that the data suggest, and `choice` picks among those.

The mean of a field in the plane is a `surface` on a lattice, or the `fine_field` behind the areas, and its sd
is that of `local_kriging`. Any other field is kriged `direct`, and is drawn as a sum of `waves`.
"""
