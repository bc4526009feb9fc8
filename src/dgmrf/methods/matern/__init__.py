"""The methods for scattered points and for area means. Start at `method`.

Their prior is a Matérn `field`, so they are kriging, and no DGMRF. Its parameters maximise Vecchia's
`likelihood`. The mean is a `surface` on a lattice, or the `fine_field` behind the areas, and the sd is that
of `local_kriging`.
"""
