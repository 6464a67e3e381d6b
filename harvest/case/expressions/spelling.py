"""Names: which are allowed, and which spellings look the same on the page."""

from __future__ import annotations

import functools
import re
import unicodedata
from collections.abc import Collection

SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"

# Python counts superscripts and fractions as letters, and accents that stand alone (x̄) as none.
_NO_LETTER = f"{SUPERSCRIPTS}ⁿⁱʰ-˿ᴬ-ᵡᶛ-ᶿ¼-¾⅐-⅟"
NAME = re.compile(rf"(?:[^\W\d₀-₉{_NO_LETTER}]|∆)(?:[^\W{_NO_LETTER}]|[∆\u0300-\u036f])*")

# What Unicode's compatibility forms leave apart: phonetic letters used as Greek, and Greek or Cyrillic
# letters that are drawn as Latin ones.
_TWINS = {
    **str.maketrans("∆ɑɛɣɸ", "Δαεγφ"),
    **str.maketrans("ΑΒΕΖΗΙΚΜΝΟΡΤΥΧο", "ABEZHIKMNOPTYXo"),
    **str.maketrans("АВЕКМНОРСТХаеорсху", "ABEKMHOPCTXaeopcxy"),
}


@functools.lru_cache(maxsize=16384)
def look_of(name: str) -> str:
    """The same text for all names that look the same."""
    return unicodedata.normalize("NFKC", name).translate(_TWINS)


def declared_as(name: str, declared: Collection[str]) -> str | None:
    """`name` if it is declared, or else the one declared name that looks the same: µ and μ, E₁ and E1."""
    if name in declared:
        return name
    look = look_of(name)
    twins = [other for other in declared if look_of(other) == look]
    return twins[0] if len(twins) == 1 and NAME.fullmatch(name) else None
