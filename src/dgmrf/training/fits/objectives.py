"""The objectives, by their names."""

import inspect
from collections.abc import Iterable

from dgmrf.errors import InputError
from dgmrf.training.fits.collapsed import CollapsedFit
from dgmrf.training.fits.em import EmFit
from dgmrf.training.fits.objective import GradientFit
from dgmrf.training.fits.paper import PaperFit

OBJECTIVES: dict[str, type[GradientFit]] = {fit.name: fit for fit in (CollapsedFit, EmFit, PaperFit)}


def objective_named(name: str, options: Iterable[str]) -> type[GradientFit]:
    """Return the class of an objective, which must take these options."""
    if name not in OBJECTIVES:
        raise InputError(f"There is no objective {name!r}; choose from {', '.join(OBJECTIVES)}.")
    known = [key for key in inspect.signature(OBJECTIVES[name]).parameters if key not in ("model", "seed")]
    for option in options:
        if option == "steps":
            raise InputError("The trainer sets the steps; pass Trainer(max_steps=…).")
        if option not in known:
            raise InputError(f"The {name} objective has no option {option}; choose from {', '.join(known)}.")
    return OBJECTIVES[name]
