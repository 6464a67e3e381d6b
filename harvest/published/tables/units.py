"""The power of ten in a unit: 3 in `thousand $`, `'000 t`, `×10^3` and `kt`, and −2 in `%`."""

from __future__ import annotations

import re

from harvest.published.tables.numbers import CURRENCY

_MONEY = rf"(?:{CURRENCY})"
_WORDS = {
    2: r"(?i:\bhundreds?\b)",
    3: rf"(?i:\b(?:thousands?|thous|ths|tsd|tausend|milliers|miles de|kilo ?ton(?:ne)?s?)\b)|\bkt\b"
    rf"|(?<![\d.,])'?000'?s?\b|\b[kK] ?(?:{_MONEY}|USD|EUR)|{_MONEY} ?[kK]\b|^[k]$",
    5: r"(?i:\blakhs?\b)",
    6: rf"(?i:\b(?:millions?|millionen|millones|mill?|mio|mln|mn)\b)|\bMt\b"
    rf"|\b(?:[mM]|MM) ?(?:{_MONEY}|USD|EUR|NOK)|{_MONEY} ?(?:[mM]|MM)\b|^M$",
    7: r"(?i:\bcrores?\b)",
    9: rf"(?i:\b(?:billions?|bn|mrd)\b)|{_MONEY} ?[bB]\b",
    -2: r"%|(?i:\b(?:per ?cent(?:age)?|pct)\b)",
    -3: "‰",
}
_FIGURES = (
    r"(?:[×x*·] ?)?(?<![\d.,=])(?<!= )(?:(?:10 ?\^ ?\(?|1[eE])([-+]?\d{1,2})\)?|1((?:[,. ]?000)+|00)s?(?!\d))"
)
SCALE = re.compile("|".join([_FIGURES, *_WORDS.values()]))
_TONNES = r"(?i:\b(?:[km]?t|(?:metric |kilo)?ton(?:ne)?s?)\b)"
_KILOGRAMS = r"(?i:\b(?:kg|kilograms?)\b)"
COMMON = re.compile(rf"{_MONEY}|{_TONNES}|{_KILOGRAMS}|(?i:\b(?:dollars?|euros?|usd|eur)\b)")


def _numerator(unit: str) -> str:
    return re.split(r"(?<=\S) ?/| per (?!cent)", unit)[0]


def power_in(unit: str) -> int:
    text, power = _numerator(unit), 0
    if found := re.search(_FIGURES, text):
        power = int(found[1]) if found[1] else found[2].count("0")
        text = text.replace(found[0], " ")
    return power + sum(each for each, words in _WORDS.items() if re.search(words, text.strip()))


def power_between(printed: str, own: str) -> int:
    """The power of ten that turns a number in a heading's unit into one in the case's own."""
    masses = [
        -3 if re.search(_KILOGRAMS, text) else 0 if re.search(_TONNES, text) else None
        for text in map(_numerator, (printed, own))
    ]
    mass = masses[0] - masses[1] if masses[0] is not None and masses[1] is not None else 0
    stated = power_in(printed) or COMMON.search(printed)  # a heading that is silent keeps the case's scale
    return power_in(printed) - power_in(own) + mass if stated else 0
