"""One model and one report for a job, from those of its pieces."""

from typing import Any, NamedTuple

from dgmrf.engine.model import Model
from dgmrf.errors import InputError

Report = dict[str, Any]


class Summary(NamedTuple):
    model: Model | None  # None for a piece with no data
    report: Report


def account(observed: int, gaps: int, unfilled: int, expected_mae: float | None) -> Report:
    """The entry of one slice in a report."""
    counts = {"observed": int(observed), "filled": int(gaps - unfilled), "unfilled": int(unfilled)}
    return counts | {"expected_mae": expected_mae}


def empty_slice_warnings(accounts: list[Report], first: int) -> list[str]:
    return [
        f"Slice {k}: Nothing is observed, so it "
        + ("stays missing." if entry["unfilled"] else "was filled from the dates around it.")
        for k, entry in enumerate(accounts, first)
        if not entry["observed"] and entry["filled"] + entry["unfilled"]
    ]


def report_of(accounts: list[Report], warnings: list[str]) -> Report:
    totals = {key: sum(entry[key] for entry in accounts) for key in ("observed", "filled", "unfilled")}
    known = [entry for entry in accounts if entry["expected_mae"] is not None and entry["filled"]]
    cells = sum(entry["filled"] for entry in known)
    expected = sum(entry["expected_mae"] * entry["filled"] for entry in known) / cells if cells else None
    return totals | {"expected_mae": expected, "warnings": warnings, "slices": accounts}


def joined(parts: list[Summary]) -> Summary:
    learned = [model for model, _ in parts if model is not None]
    if not learned:
        raise InputError("No cell inside the domain is observed; check the nodata value and the domain.")
    if len(parts) == 1:
        return parts[0]
    entries: list[Any] = []
    for model, report in parts:  # a batch with no data takes another's entries, to keep one for each slice
        count = len(report["slices"])
        entries += ((model or learned[0]).slices * count)[:count]
    reports = [report for _, report in parts]
    warnings = dict.fromkeys(line for report in reports for line in report["warnings"])
    whole = report_of([entry for report in reports for entry in report["slices"]], list(warnings))
    tiles = [report["tiles"] for report in reports if "tiles" in report]
    return Summary(Model(tuple(entries)), whole | ({"tiles": sum(tiles)} if tiles else {}))
