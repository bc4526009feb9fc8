"""The closing lines that say how the work was done."""

from dgmrf.methods.registry import method_named
from dgmrf.pipeline.forecast import Forecast
from dgmrf.pipeline.plan import REPLACE
from dgmrf.pipeline.screening.naming import suspects_places
from dgmrf.uncertainty.warp import Warp

_NEARLY_A_LOGARITHM = 0.005  # a smaller power would be printed as zero


def describe_method(forecast: Forecast) -> list[str]:
    """Name the method, or each of them if some slices fell back on another, and give the plan's notes."""
    names = dict.fromkeys(account.fitted.method for account in forecast.findings.accounts if account.observed)
    lines = [f"Method: {name}, {method_named(name).description}." for name in names]
    return [*lines, *forecast.plan.notes]


def describe_suspects(forecast: Forecast) -> list[str]:
    """Say how many values were not relied on, where they lie, and what became of them."""
    suspects = forecast.report["suspects"]
    if not suspects["count"]:
        return []
    line = f"Suspects: {suspects['count']:,} ({suspects_places(suspects)})."
    if forecast.outcome.at_sites is not None:
        return [f"{line} The map was made without them."]
    if forecast.plan.suspects.name == REPLACE:
        return [f"{line} They were replaced."]
    return [f"{line} They stay in the output; --suspects replace fills them too."]


def describe_warp(warp: Warp) -> str:
    """Say what the warp did, and what follows for reading the sd."""
    changes = []
    if warp.power != 1:
        bend = "a logarithm" if abs(warp.power) < _NEARLY_A_LOGARITHM else f"a power of {warp.power:.2g}"
        changes.append(f"warped by {bend}")
    if warp.floor is not None:
        changes.append(f"kept from falling below {warp.floor:g}")
    if warp.ceiling is not None:
        changes.append(f"kept from rising above {warp.ceiling:g}")
    return f"The values were {' and '.join(changes)}, so use --quantiles for intervals, not the sd."
