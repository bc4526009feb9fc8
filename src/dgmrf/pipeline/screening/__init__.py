"""The steps that deal with observed values which cannot be taken as they stand.

`search.py` looks for wrong ones, `found.py` holds what it finds, and `naming.py` tells the user.
`limits.py` deals with values that are only known to lie beyond a detection limit.
"""
