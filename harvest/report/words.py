"""Numbers and names as a reader would write them. Nothing here imports a heavy library."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from harvest.case.access import spec_of
from harvest.report.document import Cell, Shown

if TYPE_CHECKING:
    from harvest.case.case import Case
    from harvest.case.schema.equations import Named

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]+")


def one_line(text: str) -> str:
    """Without line ends and control characters, which would break a table, an SVG file or a terminal."""
    return _CONTROLS.sub(" ", text)


def number(value: float | complex | None, digits: int = 4) -> str:
    """At least `digits` significant digits, with thousands marked: 5,346, 0.03764, 132,684, 1.2e−7."""
    if isinstance(value, complex):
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


def _named(case: Case, name: str) -> Named | None:
    spec = spec_of(case)
    return spec.states.get(name) or spec.efforts.get(name) or spec.parameters.get(name)


def label(case: Case, name: str) -> str:
    """What the case calls a state, an effort or a parameter."""
    named = _named(case, name)
    return one_line(named.label) if named and named.label else "Discount rate" if name == "discount" else name


def unit(case: Case, name: str) -> str:
    named = _named(case, name)
    return one_line(named.unit) if named else ""


def with_unit(text: str, measure: str) -> str:
    return f"{text} ({measure})" if measure else text


def axis_label(case: Case, name: str) -> str:
    """For an axis or a column: "Fin whales, x (whales)"."""
    called = label(case, name)
    return with_unit(called if name in (called, "discount") else f"{called}, {name}", unit(case, name))


def time_label(case: Case, text: str = "Time") -> str:
    return with_unit(text, _times(case) if spec_of(case).time_unit else "")


def money_label(case: Case, text: str, *, flow: bool = False) -> str:
    """ "Profit (USD per year)"; a flow is per unit of time."""
    per = f"per {spec_of(case).time_unit}" if flow and spec_of(case).time_unit else ""
    return with_unit(text, one_line(f"{spec_of(case).economics.currency} {per}").strip())


def _times(case: Case) -> str:
    word = one_line(spec_of(case).time_unit) or "time unit"
    if len(word) < 3 or word.endswith("s") or not word[-1].isalpha():
        return word
    return word[:-1] + "ies" if re.search("[^aeiou]y$", word) else word + "s"


def duration(case: Case, time: float, digits: int = 4) -> str:
    """ "10.63 years"."""
    text = number(time, digits)
    word = (one_line(spec_of(case).time_unit) or "time unit") if text == "1" else _times(case)
    return f"{text} {word}"


def per_time(case: Case) -> str:
    return one_line(f"per {spec_of(case).time_unit or 'unit of time'}")


def money(case: Case, amount: float | None, digits: int = 6, *, flow: bool = False) -> str:
    """ "388.131 USD per year", but "$388.131 per year"."""
    per = per_time(case) if flow else ""
    text, currency = number(amount, digits), spec_of(case).economics.currency
    if re.fullmatch("[A-Z]{0,3}[$£€¥₹₩₱₦]", currency):
        text, currency = "−" * text.startswith("−") + currency + text.removeprefix("−"), ""
    return one_line(" ".join(filter(None, (text, currency, per))))


def amount(case: Case, name: str, value: float, digits: int = 4) -> str:
    """A value of a state, an effort or a parameter, with its unit."""
    return f"{number(value, digits)} {unit(case, name)}".rstrip()


def assignments(values: Mapping[str, float], digits: int = 4) -> str:
    """ "x = 82.11, y = 252.2 and z = 21.23"."""
    return listing(f"{name} = {number(value, digits)}" for name, value in values.items())


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def sentence(text: str) -> str:
    """With a full stop. The first letter is left alone, since it may be one of the user's names."""
    text = text.strip()
    return text if not text or text[-1] in ".!?" else f"{text}."
