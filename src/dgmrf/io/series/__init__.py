"""Many files as one series: finding them, dating them, joining them, and writing each back."""

from dgmrf.io.series.dating import dated
from dgmrf.io.series.finding import series_paths
from dgmrf.io.series.joining import open_series
from dgmrf.io.series.splitting import as_files

__all__ = ["as_files", "dated", "open_series", "series_paths"]
