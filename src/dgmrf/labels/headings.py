"""What the heading of a table's column says."""

import re

from dgmrf.labels.axes import role_of_name

_PADDING = "#%/ '=\"\t\ufeff\u200b\u00a0"
_WORD = re.compile(r"(?:decimal|point_|coord_|utm_?)?([a-z]+?)(?:_?coord(?:inate)?s?)?(?![a-z0-9]|[_ .]\d)")


def first_word(label: str) -> str:
    """The first word of a heading such as "Lon", "x_m" or "Latitude (°N)", but not of "x_1"."""
    word = _WORD.match(label.lower().strip(_PADDING))
    return word[1].replace("lng", "lon") if word else ""


def position_columns(labels: list[str]) -> tuple[int, int] | None:
    """Those of x and y, if the heading names both: "lon" sooner than "x_wind" or "col"."""

    def doubt(column: int) -> tuple[bool, bool]:
        word, rest = first_word(labels[column]), re.sub(r"[(\[].*", "", labels[column].lower())
        return rest.strip(_PADDING) != word and word[:3] not in ("lon", "lat"), word in (
            "row",
            "col",
            "column",
        )

    xs, ys = (
        [j for j, label in enumerate(labels) if role_of_name(first_word(label)) == role] for role in "XY"
    )
    return (min(xs, key=doubt), min(ys, key=doubt)) if xs and ys else None


def degrees_by_name(x_label: str) -> int | None:
    """The CRS to assume under that heading."""
    return 4326 if first_word(x_label).startswith("lon") else None
