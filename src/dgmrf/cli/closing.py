"""The closing lines that say how the work was done."""

from dgmrf.methods.registry import method_named
from dgmrf.pipeline.forecast import Forecast
from dgmrf.uncertainty.warp import Warp

_NEARLY_A_LOGARITHM = 0.005  # a smaller power would be printed as zero


def describe_method(forecast: Forecast) -> list[str]:
    """Name the method, or each of them if some slices fell back on another, and give the plan's notes."""
    names = dict.fromkeys(account.fitted.method for account in forecast.findings.accounts if account.observed)
    lines = [f"Method: {name}, {method_named(name).description}." for name in names]
    return [*lines, *forecast.plan.notes]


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
