"""From a user's stations over time to `Records`, and back to the same layout.

`tables` and `arrays` find the `Readings` in a table or a DataArray. `readings` puts those on the even steps
that `slots` finds. `columns` tells which columns hold the times and the stations, and `network` places them.
"""
