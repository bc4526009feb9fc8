"""Read a quality band, and make gaps of the cells that it marks as bad."""

from dgmrf.labels.clouds.masking import without_clouds
from dgmrf.labels.clouds.rules import quality_band_of, rule_of

__all__ = ["quality_band_of", "rule_of", "without_clouds"]
