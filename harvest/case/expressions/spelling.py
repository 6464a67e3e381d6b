"""Names: which are allowed, and which spellings look the same on the page."""

from __future__ import annotations

import functools
import re
import unicodedata
from collections.abc import Collection, Iterable

SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"

# Python counts superscripts and fractions as letters, and accents that stand alone (x̄) as none.
_NO_LETTER = f"{SUPERSCRIPTS}ⁿⁱʰ-˿ᴬ-ᵡᶛ-ᶿ¼-¾⅐-⅟"
NAME = re.compile(rf"(?:[^\W\d₀-₉{_NO_LETTER}]|∆)(?:[^\W{_NO_LETTER}]|[∆\u0300-\u036f])*")
MEMBER = re.compile(rf"({NAME.pattern})\[([0-9]+(?:,[0-9]+)*)\]")  # of a family: N[3], m[1,2]

# What Unicode's compatibility forms leave apart: phonetic letters used as Greek, and Greek or Cyrillic
# letters that are drawn as Latin ones.
_TWINS = {
    **str.maketrans("∆ɑɛɣɸ", "Δαεγφ"),
    **str.maketrans("ΑΒΕΖΗΙΚΜΝΟΡΤΥΧο", "ABEZHIKMNOPTYXo"),
    **str.maketrans("АВЕКМНОРСТХаеорсху", "ABEKMHOPCTXaeopcxy"),
}


def member_name(family: str, place: Iterable[object]) -> str:
    return f"{family}[{','.join(map(str, place))}]"


def family_of(name: str) -> str:
    """N for N[3] or N[a]; any other name is its own."""
    return name.partition("[")[0].strip()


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
    return twins[0] if len(twins) == 1 and (NAME.fullmatch(name) or MEMBER.fullmatch(name)) else None
