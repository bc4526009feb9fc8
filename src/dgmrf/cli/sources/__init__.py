"""The kinds of input that the command line reads, behind the one contract in `source`."""

from dgmrf.cli.flags import Flags
from dgmrf.cli.sources.raster import RasterSource
from dgmrf.cli.sources.source import Source
from dgmrf.errors import InputError
from dgmrf.io.defer_dask import defer_dask_import


def open_source(flags: Flags) -> Source:
    """Open the input as the kind of data that the command and its flags imply."""
    defer_dask_import()
    if flags.edges:
        from dgmrf.cli.sources.graph import GraphSource

        return GraphSource(flags)
    if flags.command == "fill":
        return RasterSource(flags)

    # Tables and maps need libraries that a plain fill does without.
    from dgmrf.cli.sources.maps import AreaSource, PointSource
    from dgmrf.io.table.columns import LAYERS, PARQUET, TEXT
    from dgmrf.io.table.points import ScatteredError

    suffix = flags.input.suffix.lower()
    is_table = suffix in (*TEXT, *PARQUET, *LAYERS)
    if flags.command == "grid":
        return PointSource(flags) if is_table else AreaSource(flags)

    # `validate` takes either. Text and GeoPackages may hold a grid or points, so they are tried as a grid
    # first.
    may_be_a_grid = suffix in (*TEXT, ".gpkg")
    if is_table and (flags.value or flags.x or flags.y or flags.crs or not may_be_a_grid):
        return PointSource(flags)
    try:
        return RasterSource(flags)
    except InputError as error:
        if isinstance(error, ScatteredError) or (suffix == ".gpkg" and "no raster" in str(error)):
            return PointSource(flags)
        raise
