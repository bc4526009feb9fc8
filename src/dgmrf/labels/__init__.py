"""Take the labels, masks and packing off a user's array, and put them back on the result.

`arrays` does that for one array, with `storage` for its packing and `axes` and `crs` for its labels.
`alignment`, `resampling` and `clouds` bring further arrays onto its grid. `places`, `headings` and `graphs`
do the like for values that lie on no grid.

Dask, pyproj and rasterio are slow to import, so no module here imports them until the data call for it.
"""
