"""`fill`: from a scene to its fill, whole or in pieces. Imports `labels`, `fits.stacked` and below."""
