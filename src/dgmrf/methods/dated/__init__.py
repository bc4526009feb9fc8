"""The method for points on many dates. Start at `method`.

One Matérn field is learned from all the dates, and each date is kriged from its own points. The dates'
`trends` and sizes lean on each other, and the `memory` of the errors ties their samples together. It is no
DGMRF.
"""
