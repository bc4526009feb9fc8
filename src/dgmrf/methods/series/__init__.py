"""The method for a series of rasters: one prior over space and time. Start at `method`.

The series is cut into `blocks`, and each is laid out as a `cube`. `em` learns its `prior`, with the help of a
`lag_model`. The `posterior` fills the cloudy dates, whose sd rests on the `terms`. Then come the
`empty_dates`.
"""
