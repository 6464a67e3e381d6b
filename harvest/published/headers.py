"""Which of a case's names a column heading means: `E_1`, `e1`, `$E_{1}^*$` and `E₁ (boats)` are all E1."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Callable

from harvest.case.access import formulas_of, spec_of
from harvest.case.case import Case
from harvest.errors import greek_by_name

_PROFIT = ("profit", "π", "profits", "rent", "net revenue", "net profit", "total profit")
_DISCOUNT = ("discount", "discount rate", "δ")


def _bare(text: str) -> str:
    """Without punctuation or spacing, and with Greek letters spelt out."""
    spelt = greek_by_name(unicodedata.normalize("NFKC", text))
    return "".join(c for c in spelt if c.isalnum() or c in "+/%=<>")  # `x + y` and `x/K` are not names


class Headings:
    def __init__(self, case: Case) -> None:
        spec = spec_of(case)
        self.inputs = (*case.efforts, *case.parameters)
        self.outputs = (
            *case.states,
            *spec.definitions,
            *(("profit",) if "profit" in formulas_of(case) else ()),
        )
        own = [(name, name) for name in (*self.inputs, *self.outputs)]
        named = {**spec.parameters, **spec.states, **spec.efforts}
        others = [(item.label, name) for name, item in named.items() if item.label]
        others += [(word, "profit") for word in _PROFIT if "profit" in self.outputs]
        others += [(word, "discount") for word in _DISCOUNT if "discount" in self.inputs]
        others += [(f"{word} {name}", name) for word, name in others]
        # From the strictest reading to the loosest; the first that finds anything decides.
        self._readings: list[tuple[Callable[[str], str], list[tuple[str, str]]]] = [
            (str, own),
            (_bare, [(_bare(word), name) for word, name in own]),
            (_folded, [(_folded(word), name) for word, name in own]),
            (_folded, [(_folded(word), name) for word, name in others]),
        ]

    def meanings(self, heading: str) -> list[str]:
        """The names that a heading can mean: none, one, or several when it is ambiguous."""
        without_unit = re.sub(r"\s*(\(.*\)|\[.*\])\s*\$?$", "", heading)
        for text in (heading, without_unit):
            for spell, words in self._readings:
                spelt = spell(text)
                if found := list(dict.fromkeys(name for word, name in words if spelt and word == spelt)):
                    return found
        return []

    def misspelling(self, heading: str) -> str | None:
        """The name that an unknown heading nearly spells."""
        names = {_folded(name): name for name in (*self.inputs, *self.outputs)}
        near = difflib.get_close_matches(_folded(heading), names, n=1, cutoff=0.8)
        return names[near[0]] if near else None


def _folded(text: str) -> str:
    return _bare(text).casefold()
