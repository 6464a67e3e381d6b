"""A case's names and amounts, with the labels, units and currency that it gives them."""

from __future__ import annotations

import re

from harvest.case.access import layout_of, spec_of
from harvest.case.case import Case
from harvest.case.schema.equations import Named
from harvest.report.shared.meaning import denoised
from harvest.report.shared.words import number, one_line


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


def titled(case: Case, name: str) -> str:
    """ "Fin whales, x"."""
    called = label(case, name)
    return called if name in (called, "discount") else f"{called}, {name}"


def axis_label(case: Case, name: str) -> str:
    """For an axis or a column: "Fin whales, x (whales)"."""
    return with_unit(titled(case, name), unit(case, name))


def time_label(case: Case, text: str = "Time") -> str:
    return with_unit(text, _times(case) if spec_of(case).time_unit else "")


def money_label(case: Case, text: str, *, flow: bool = False) -> str:
    """ "Profit (USD per year)"; a flow is per unit of time."""
    per = f"per {spec_of(case).time_unit}" if flow and spec_of(case).time_unit else ""
    return with_unit(text, one_line(f"{spec_of(case).economics.currency} {per}").strip())


def period(case: Case) -> str:
    """One unit of time: "year"."""
    return one_line(spec_of(case).time_unit) or (
        "period" if layout_of(case).kind == "discrete" else "time unit"
    )


def _times(case: Case) -> str:
    word = period(case)
    if len(word) < 3 or word.endswith("s") or not word[-1].isalpha():
        return word
    return word[:-1] + "ies" if re.search("[^aeiou]y$", word) else word + "s"


def duration(case: Case, time: float, digits: int = 4) -> str:
    """ "10.63 years"."""
    text = number(time, digits)
    word = period(case) if text == "1" else _times(case)
    return f"{text} {word}"


def per_time(case: Case) -> str:
    return f"per {period(case).replace('time unit', 'unit of time')}"


def money(case: Case, amount: float | None, digits: int = 6, *, flow: bool = False) -> str:
    """ "388.131 USD per year", but "$388.131 per year"."""
    per = per_time(case) if flow else ""
    amount = denoised(case, "profit", amount) if flow and amount else amount
    text, currency = number(amount, digits), spec_of(case).economics.currency
    if re.fullmatch("[A-Z]{0,3}[$£€¥₹₩₱₦]", currency):
        text, currency = "−" * text.startswith("−") + currency + text.removeprefix("−"), ""
    return one_line(" ".join(filter(None, (text, currency, per))))


def amount(case: Case, name: str, value: float, digits: int = 4) -> str:
    """A value of a state, an effort or a parameter, with its unit."""
    return f"{number(denoised(case, name, value), digits)} {unit(case, name)}".rstrip()
