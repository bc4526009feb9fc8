"""Prediction of a series under a `SpaceTime` prior: its `cloudy` dates, then its `empty` ones."""
