"""A number as a publication prints it: its value, and the size of its last digit."""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal

_SIGNS = str.maketrans({**dict.fromkeys("−–—‐‑‒", "-"), "’": "'"})
_RAISED = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_POWER = re.compile(r"(?:[eE]|\s*[×x*·⋅]\s*10\s*\^\s*)[({]?([-+]?\d{1,3})[)}]?$")


@dataclass(frozen=True)
class Printed:
    text: str  # with a decimal point and no thousands marks, but every printed digit
    value: float
    unit: float  # one unit in the last place


@functools.lru_cache(maxsize=2**15)  # a table's cells are read for each layout that is tried
def read_printed(text: str, decimal: str = ".") -> Printed | None:
    """Read "−1,234.50" or "1.2×10⁻³", given the decimal mark. None when it is no such number."""
    text = unicodedata.normalize("NFKC", _RAISED.sub(r"^\g<0>", text)).translate(_SIGNS).strip()
    exponent = ""
    if power := _POWER.search(text):
        text, exponent = text[: power.start()], f"e{int(power[1])}"
    marks = "[ '_" + ("," if decimal == "." else ".") + "]"
    whole = rf"\d*|[1-9]\d{{0,2}}(?:{marks}\d{{3}})+|[1-9]\d?(?:{marks}\d\d)+{marks}\d{{3}}"
    parts = re.fullmatch(
        rf"([-+]?) ?({whole})(?:{re.escape(decimal)}(\d*|(?:\d{{3}} )+\d+))?", text, re.ASCII
    )
    if not parts or not (parts[2] or parts[3]):
        return None
    digits, fraction = (re.sub(r"\D", "", part or "") for part in (parts[2], parts[3]))
    clean = f"{parts[1].strip('+')}{digits or '0'}{'.' if fraction else ''}{fraction}{exponent}"
    unit = float(f"1e{Decimal(clean).as_tuple().exponent}")
    return Printed(clean, float(clean), unit) if math.isfinite(float(clean) + unit) else None
