"""Read a quality band, and make gaps of the cells that it marks as bad."""

from dgmrf.labels.clouds.masking import without_clouds
from dgmrf.labels.clouds.rules import rule_of, usual_source

__all__ = ["rule_of", "usual_source", "without_clouds"]
