"""Results beyond a detection limit, as laboratories write them: <0.5, >100, ND, or with a column of flags."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from dgmrf.errors import InputError, warn_caller
from dgmrf.io.text import clean, is_gap, is_number, parse_numbers
from dgmrf.labels.aliases import AnyArray

BELOW = -1
ABOVE = 1

_PLAIN_NUMBER = re.compile(r"[-+.,\d]*")
_NOT_DETECTED = r"n\.? ?d\.?|non[- ]?detect(?:ed)?|not detected|b\.?d\.?l\.?|blq|bql"
_NAMES_OF_A_LIMIT = r"lod|loq|dl|mdl|rl|mrl|pql|ld|lq"
_BELOW_NO_NUMBER = re.compile(rf"{_NOT_DETECTED}|(?:<|below) ?(?:{_NAMES_OF_A_LIMIT})")
_WITH_A_NUMBER = {
    re.compile(rf"(?:(?:{_NOT_DETECTED}) ?)?\(?(?:<=?|≤|＜) ?(?P<number>[^)]+)\)?"): BELOW,
    re.compile(rf"(?:{_NOT_DETECTED}) ?\((?P<number>.+)\)"): BELOW,
    re.compile(r"(?P<number>.*\d) ?uj?"): BELOW,  # the US EPA's qualifier for "undetected"
    re.compile(r"(?:>=?|≥|＞) ?(?P<number>.+)"): ABOVE,
}
# What a column of flags may hold. Letters count only under a heading that names it as such a column.
_SIGNS = {"<": BELOW, "<=": BELOW, "≤": BELOW, ">": ABOVE, ">=": ABOVE, "≥": ABOVE}
_LETTERS = {"u": BELOW, "uj": BELOW, "left": BELOW, "right": ABOVE}
_HEADING_OF_FLAGS = re.compile(r"flag|qual|remark|rmk|cens|cen\b|detect|sign|operator|condition|^nd$|^bdl$")
# Columns of yes and no, by their whole heading, with the answer that means "below the limit".
_YES = {"true", "t", "yes", "y", "1", "1.0"}
_NO = {"false", "f", "no", "n", "0", "0.0"}
_ANSWERS = {
    re.compile(r"(is_?)?(cen|cens|censored|non[-_ ]?detect(ed)?|nd|bdl|below[-_ ]?(lod|dl|limit))"): _YES,
    re.compile(r"(is_?)?(detected|detect|detect[-_ ]?flag)"): _NO,
}
_NO_LIMIT = ""
# A column of flags has at most so many different ones, in so many rows.
_MOST_FLAGS = 12
_ROWS_SEARCHED = 1000


class SplitResults(NamedTuple):
    """A column of results, without their signs."""

    texts: np.ndarray  # blank for a result such as ND, which gives no limit
    sides: np.ndarray  # BELOW, ABOVE or 0


class Results(NamedTuple):
    """A column of measured values."""

    values: np.ndarray  # with the limit in place of a result beyond it
    beyond_limit: np.ndarray | None  # BELOW, ABOVE or 0 for each, if any is beyond one


class Flags(NamedTuple):
    """A column that says which results of another lie beyond their limit."""

    name: str
    sides: np.ndarray


def split_limits(cells: np.ndarray) -> SplitResults:
    """Take the signs off a column of text."""
    codes, distinct = pd.factorize(cells)
    texts, sides = zip(*map(_split, distinct), strict=True)
    return SplitResults(np.array(texts, object)[codes], np.array(sides, np.int8)[codes])


def _split(cell: str) -> tuple[str, int]:
    if _PLAIN_NUMBER.fullmatch(cell):  # as nearly all are
        return cell, 0
    word = clean(cell)
    if _BELOW_NO_NUMBER.fullmatch(word):
        return _NO_LIMIT, BELOW
    for pattern, side in _WITH_A_NUMBER.items():
        match = pattern.fullmatch(word)
        if match and is_number(match["number"]):
            return match["number"], side
    return cell, 0


def flags_of(frame: pd.DataFrame, name: str) -> Flags | None:
    """Return the column of flags that belongs to the one of that name.

    It is named after it, or lies beside it, or is the only one and is named after no other.
    """
    headings = list(frame.columns)
    candidates = []
    for heading in headings:
        if heading != name and frame[heading].iloc[:_ROWS_SEARCHED].nunique() <= _MOST_FLAGS:
            sides = sides_in_flags(heading, name, frame[heading])
            if sides is not None:
                candidates.append(Flags(heading, sides))

    def is_named_after(flags: Flags, other: str) -> bool:
        return other != flags.name and bool(
            re.search(rf"(?i)(?<![a-z0-9]){re.escape(other)}(?![a-z0-9])", flags.name)
        )

    def lies_beside(flags: Flags) -> bool:
        stands_before = frame[flags.name].astype(str).str.strip().isin(_SIGNS).any()  # as a sign does
        return headings.index(flags.name) == headings.index(name) + (-1 if stands_before else 1)

    named = [flags for flags in candidates if is_named_after(flags, name)]
    unclaimed = [flags for flags in candidates if not any(is_named_after(flags, other) for other in headings)]
    likely = unclaimed if len(candidates) == 1 else list(filter(lies_beside, unclaimed))
    return next(iter(named + likely), None)


def sides_in_flags(heading: str, of_values: str, cells: Iterable[object]) -> np.ndarray | None:
    """Return the side of each row, if the column flags results beyond a limit, and else None."""
    codes, distinct = pd.factorize(pd.Series(cells), use_na_sentinel=False)
    words = [clean(str(cell)) for cell in distinct]
    heading = clean(heading).removeprefix(clean(of_values)).strip("_. ")
    meanings = dict(_SIGNS)
    if _HEADING_OF_FLAGS.search(heading):
        meanings |= _LETTERS | {word: BELOW for word in words if _BELOW_NO_NUMBER.fullmatch(word)}
    elif not all(word in _SIGNS or word == "=" or is_gap(word) for word in words):
        return None
    for pattern, answers in _ANSWERS.items():
        if pattern.fullmatch(heading):
            meanings |= dict.fromkeys(answers, BELOW)
    sides = np.array([meanings.get(word, 0) for word in words], np.int8)[codes]
    return sides if sides.any() else None


def with_stated_limits(values: np.ndarray, sides: np.ndarray, warn: Callable[[str], None]) -> np.ndarray:
    """Give each non-detect that states no limit the usual one of the others, or else the least value."""
    is_below = sides == BELOW
    has_limit = is_below & (values != 0) & ~np.isnan(values)  # a flagged zero states none either
    lacks_one = is_below & ~has_limit
    if not lacks_one.any():
        return values
    measured = values[(sides == 0) & (values > 0)]
    if not has_limit.any() and measured.size == 0:
        raise InputError("Nothing was detected, and no limit is stated. Write the limits, as in <0.5.")
    limit = np.quantile(values[has_limit], 0.5, method="higher") if has_limit.any() else measured.min()
    source = "the usual limit of the others" if has_limit.any() else "the least value that was measured"
    warn(f"{lacks_one.sum():,} non-detects state no limit, and were taken to lie under {limit:g}, {source}.")
    return np.where(lacks_one, limit, values)


def results_of(given: AnyArray) -> Results:
    """Read values that were given in Python. Unless some are text with a limit, they stay as they are."""
    if np.ndim(given) != 1 or np.asarray(given).dtype.kind not in "OUS":
        return Results(given, None)
    cells = pd.Series(np.asarray(given, object))
    texts, sides = split_limits(cells.where(cells.notna(), "").map(str).to_numpy(object))
    if not sides.any():
        return Results(given, None)
    values = parse_numbers(texts, "value {}".format, delimiter=",").values
    return Results(with_stated_limits(values, sides, warn_caller), sides)
