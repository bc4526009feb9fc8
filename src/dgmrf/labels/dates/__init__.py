"""Dates in the names of files and bands, and regular dates for a series."""

from dgmrf.labels.dates.parsing import date_in
from dgmrf.labels.dates.regular import RegularDates, on_regular_dates

__all__ = ["RegularDates", "date_in", "on_regular_dates"]
