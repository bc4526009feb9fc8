"""Rasters that do not fit in memory: a long stack goes in `batches`, and a `large_raster` in tiles.

`partition` lays them out, and a `runner` computes them. Each goes to `pipeline.piece`, as small data do.
"""
