"""What a fill gives back, and one model and one report for a job from those of its pieces."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dgmrf.errors import InputError
from dgmrf.model.file import Model
from dgmrf.model.warp import Warp

NOTHING_OBSERVED = "No cell inside the domain is observed; check the nodata value and the domain."
FROM_OTHER_DATES = "Nothing is observed, so it was filled from the dates around it, with wide intervals."
FEW_CELLS = 50  # fewer than this say little about a field

Report = dict[str, Any]
# Called with the share of the whole job that has just been finished; the shares sum to one.
Progress = Callable[[float], None]


@dataclass(frozen=True)
class Account:
    """What happened to one slice: its entry in a report."""

    observed: int
    filled: int
    unfilled: int
    expected_mae: float | None = None
    noise: float | None = None
    members: list[dict[str, Any]] = field(default_factory=list)
    borrowed_from: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    checks: dict[str, list[list[float]]] = field(default_factory=dict)


@dataclass(frozen=True)
class Filled:
    """Latent values. Outside the domain, the mean and the samples hold the input, and the sd is NaN."""

    layers: np.ndarray  # (2 + samples, slices, rows, columns): the mean, the sd, then the samples
    model: Model | None
    accounts: list[Account]


def thin_data_warnings(observed: int, constant: float | None = None) -> list[str]:
    """For a slice with gaps that a model was learned from. `constant` is its value, if it has only one."""
    if constant is not None:
        return [f"Every observed value is {constant:g}, so the gaps get it too, with no estimate of error."]
    if 0 < observed < FEW_CELLS:
        return [f"Only {observed} cells are observed, so the error bars are a rough guide."]
    return []


class Outcome(NamedTuple):
    """The fill of a whole scene. Either part may be on Dask."""

    layers: Any  # as in a Filled
    summary: Any  # a Summary


class Summary(NamedTuple):
    model: Model | None  # None for a piece with no data
    accounts: list[Account]
    tiles: int = 0


def counted(observed: int, gaps: int, lost: bool) -> Account:
    """For a slice that was never in memory whole. It is `lost` if its gaps stay missing."""
    fate = "Nothing is observed, so it stays missing." if lost else FROM_OTHER_DATES
    warnings = [fate] if gaps and not observed else []
    return Account(int(observed), int(gaps) * (not lost), int(gaps) * lost, warnings=warnings)


def expected_mae(accounts: list[Account]) -> float | None:
    """Over all their filled cells."""
    known = [(each.expected_mae, each.filled) for each in accounts if each.expected_mae is not None]
    cells = sum(filled for _, filled in known)
    return sum(mae * filled for mae, filled in known) / cells if cells else None


def joined(parts: list[Summary]) -> Summary:
    learned = [part.model for part in parts if part.model is not None]
    if not learned:
        raise InputError(NOTHING_OBSERVED)
    if len(parts) == 1:
        return parts[0]
    entries: list[Any] = []
    for part in parts:  # a batch with no data takes another's entries, to keep one for each slice
        count = len(part.accounts)
        entries += ((part.model or learned[0]).slices * count)[:count]
    accounts = [account for part in parts for account in part.accounts]
    return Summary(replace(learned[0], slices=tuple(entries)), accounts, sum(part.tiles for part in parts))


def report_of(
    accounts: list[Account], tiles: int = 0, first_slice: int = 0, warp: Warp | None = None
) -> Report:
    slices, concerned = [asdict(account) for account in accounts], dict[tuple[str, int], list[str]]()
    for k, entry in enumerate(slices, first_slice):
        failed = [member["name"] for member in entry["members"] if not member["converged"]]
        lines = [f"A solve under the {name} prior failed, so it was left out." for name in failed]
        for line in lines + entry.pop("warnings"):
            # A series may have hundreds of empty dates, which get one line.
            concerned.setdefault((line, 0 if line == FROM_OTHER_DATES else k), []).append(str(k))
    warnings = [
        f"Slice{'s' * (len(numbers) > 1)} {', '.join(numbers)}: " * (first_slice + len(slices) > 1) + line
        for (line, _), numbers in concerned.items()
    ]
    totals = {key: sum(entry[key] for entry in slices) for key in ("observed", "filled", "unfilled")}
    return totals | {
        "expected_mae": expected_mae(accounts),
        "tiles": tiles,
        "transform": warp and asdict(warp),
        "warnings": warnings,
        "slices": slices,
    }
