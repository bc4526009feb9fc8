"""One model and one report for a job, from those of its pieces."""

from dataclasses import asdict
from typing import Any, NamedTuple

from dgmrf.engine.model import Model
from dgmrf.engine.scene import NOTHING_OBSERVED, Account
from dgmrf.errors import InputError

Report = dict[str, Any]


class Summary(NamedTuple):
    model: Model | None  # None for a piece with no data
    accounts: list[Account]
    tiles: int = 0


def counted(observed: int, gaps: int, lost: bool) -> Account:
    """For a slice that the engine never saw whole. It is `lost` if its gaps stay missing."""
    fate = "stays missing" if lost else "was filled from the dates around it, with wide intervals"
    warnings = [f"Nothing is observed, so it {fate}."] if gaps and not observed else []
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
    return Summary(Model(tuple(entries)), accounts, sum(part.tiles for part in parts))


def report_of(accounts: list[Account], tiles: int = 0, first_slice: int = 0) -> Report:
    slices, warnings = [asdict(account) for account in accounts], []
    for k, entry in enumerate(slices, first_slice):
        failed = [member["name"] for member in entry["members"] if not member["converged"]]
        lines = [f"A solve under the {name} prior failed, so it was left out." for name in failed]
        warnings += [
            f"Slice {k}: " * (first_slice + len(slices) > 1) + line for line in lines + entry.pop("warnings")
        ]
    totals = {key: sum(entry[key] for entry in slices) for key in ("observed", "filled", "unfilled")}
    return totals | {
        "expected_mae": expected_mae(accounts),
        "tiles": tiles,
        "warnings": warnings,
        "slices": slices,
    }
