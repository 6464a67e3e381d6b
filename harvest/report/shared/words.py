"""Numbers and lists as a reader would write them. Nothing here imports a heavy library."""

from __future__ import annotations

import cmath
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence

from harvest.case.expressions.spelling import MEMBER
from harvest.report.shared.document import Cell, Shown
from harvest.results import is_added

_FEW = 3  # members of a family, which are named one by one
_LAST_DIGITS = 1e-14  # some fifty roundings
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]+")


def one_line(text: str) -> str:
    """Without line ends and control characters, which would break a table, an SVG file or a terminal."""
    return _CONTROLS.sub(" ", text)


def without_noise(values: Sequence[complex]) -> list[complex]:
    """Numbers found together, as eigenvalues are, with any part that is only their rounding set to zero."""
    noise = _LAST_DIGITS * max((abs(value) for value in values if cmath.isfinite(value)), default=0.0)
    return [complex(*(0.0 if abs(part) < noise else part for part in (z.real, z.imag))) for z in values]


def number(value: float | complex | None, digits: int = 4) -> str:
    """At least `digits` significant digits, with thousands marked: 5,346, 0.03764, 132,684, 1.2e−7."""
    if isinstance(value, complex):
        value = without_noise([value])[0]
        imaginary = f" {'+' if value.imag > 0 else '−'} {number(abs(value.imag), digits)}i"
        return number(value.real, digits) + (imaginary if value.imag else "")
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        text = "∞" if value > 0 else "-∞"
    elif value == 0:
        text = "0"
    elif 1e-4 <= abs(value) < 1e12:
        text = f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"
        text = text.rstrip("0").rstrip(".") if "." in text else text
    else:
        mantissa, _, exponent = f"{value:.{digits - 1}e}".partition("e")
        text = f"{float(mantissa):.{digits}g}e{int(exponent)}"
    return text.replace("-", "−")


def supported(value: float | None, error: float | None, digits: int = 6) -> Cell:
    """For a table: a page shows no digit that is worth less than the error, but always one."""
    if not (value and error) or not math.isfinite(value):
        return value
    sure = max(1, math.floor(math.log10(abs(value))) - math.ceil(math.log10(error)) + 1)
    return value if sure >= digits else Shown(value, number(float(f"{value:.{sure}g}"), sure))


def percent(share: float, digits: int = 2) -> str:
    return f"{number(100 * share, digits)}%"


def cell_text(cell: Cell, digits: int = 6) -> str:
    if isinstance(cell, str):
        return one_line(cell)
    if isinstance(cell, Shown):
        return cell.text
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    return number(cell, digits)


def listing(items: Iterable[str], word: str = "and", most: int = 6) -> str:
    """ "a, b and c". A long list ends with a count of the rest."""
    parts = list(items)
    if len(parts) > most:
        parts[most - 1 :] = [f"{len(parts) - most + 1} more"]
    return f"{', '.join(parts[:-1])} {word} {parts[-1]}" if len(parts) > 1 else "".join(parts)


def count(amount: int, noun: str, plural: str = "") -> str:
    return f"{amount:,} {noun if amount == 1 else plural or noun + 's'}"


def groups(names: Iterable[str]) -> dict[str, list[str]]:
    """Each family with its members among these names, and any other name alone. Lags are left out.

    A family with so few members here that they can all be named is no group.
    """
    found: dict[str, list[str]] = {}
    for name in names:
        if not is_added(name):
            found.setdefault(member[1] if (member := MEMBER.fullmatch(name)) else name, []).append(name)
    parts = (
        {key: some} if len(some) > _FEW else {name: [name] for name in some} for key, some in found.items()
    )
    return {key: members for part in parts for key, members in part.items()}


def abridged(names: Iterable[str]) -> list[str]:
    """For a `listing`: "N[1] to N[15]" for members that follow on, and otherwise "9 members of N"."""
    parts = []
    for name, members in groups(names).items():
        places = [member.rpartition("[")[2][:-1] for member in members]
        run = all(map(str.isdecimal, places)) and int(places[-1]) - int(places[0]) == len(places) - 1
        several = f"{members[0]} to {members[-1]}" if run else f"{len(members)} members of {name}"
        parts.append(several if len(members) > 1 else name)
    return parts


def assignments(
    values: Mapping[str, float], digits: int = 4, shown: Callable[[str, float], str] | None = None
) -> str:
    """ "x = 82.11, y = 252.2 and N = 3 to 500 across its members". `shown` writes a value."""
    write = shown or (lambda _, value: number(value, digits))
    parts = []
    for name, members in groups(values).items():
        low, high = (
            write(end, values[end])
            for end in (min(members, key=values.__getitem__), max(members, key=values.__getitem__))
        )
        first = (
            low.split(" ")[0] if low.partition(" ")[2] == high.partition(" ")[2] else low
        )  # one unit serves
        whole = (
            f"every member of {name} at {low}"
            if low == high
            else f"{name} = {first} to {high} across its members"
        )
        parts.append(whole if len(members) > 1 else f"{name} = {low}")
    return listing(parts)


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def sentence(text: str) -> str:
    """With a full stop. The first letter is left alone, since it may be one of the user's names."""
    text = text.strip()
    return text if not text or text[-1] in ".!?" else f"{text}."


def joined(*sentences: str | None) -> str:
    return " ".join(filter(None, sentences))
