"""Which observed values may be wrong. `screen.py` gives each its chance, from one module for each kind.

A value is right, and then like its surroundings, or else wrong in one of these ways:

- `marks.py`: by standing for a gap, as -9999 does.
- `spikes.py`: on its own, by any amount.
- `rims.py`: beside a gap, together with its neighbours, by an amount that depends on its distance from the
  gap.
- `patches.py`: on one date of a series, in a patch with sharp edges.
- `dates.py`: with all of its date, on which the ground does not show.

Each first asks cheaply whether the data hold that kind at all, so clean data cost little and stay as they
are.
"""

from dgmrf.suspects.screen import SUSPECT, chance_of_being_wrong

__all__ = ["SUSPECT", "chance_of_being_wrong"]
