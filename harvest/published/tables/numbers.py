"""A cell as a printed number, and the decimal mark of a table."""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence
from decimal import Decimal

from harvest.case.text.printed import Printed, read_printed
from harvest.published.tables.grid import Cell, Line, Unreadable

CURRENCY = (
    r"(?:US|AU?|CA?|NZ|R)?\$|[€£¥₹]|\b(?:USD|EUR|GBP|NOK|SEK|DKK|ISK|CAD|AUD|NZD|JPY|CNY|INR|IDR|Rp|Rs|kr)\b"
)
MISSING = re.compile(
    r"[-–—‒.…⋮·?*×/]*|n[./]? ?[adrs]\.?|[#<]n/?a>?|nan|null|none|missing|-?(inf|∞)|[<>≤≥] ?[\d.,e-]+"
    r"|extinct(ion)?|collapsed?|(in|un|not )(feasible|stable|defined)",
    re.IGNORECASE,
)
DITTO = re.compile(r"""["”″〃]|''|,,|′′|do\.?|ditto|id(em|\.)|-+ ?["”″] ?-+""", re.IGNORECASE)
# After a number: its error or interval, stars, and the mark of a footnote.
_TRAILER = re.compile(
    r"(?<=[\d.%)])(?: ?(?:(?:±|\+/?-) ?[\d.,]+%?|[(\[][^()\[\]]*[)\]]|\^?[*†‡§¶#]|\^[a-z(][a-z,)]{0,4}"
    r"|[a-h]\)?(?![\w+-])))+$"
)
_SUFFIX = re.compile(r" ?(%|‰|k|M|mn|million|bn|billion)$")
_POWERS = {"%": -2, "‰": -3, "k": 3, "M": 6, "mn": 6, "million": 6, "bn": 9, "billion": 9}
_ONLY_A_SCALE = re.compile(r"[(\[]\W?(1[,. ]?000|10\^-?\d) ?\W?[)\]]|[($€£' ]*000s?[ $€£)]*")


def scaled(printed: Printed, power: int) -> Printed | None:
    return read_printed(str(Decimal(printed.text).scaleb(power))) if power else printed


@functools.lru_cache(maxsize=2**16)
def _read(text: str, decimal: str) -> tuple[Printed | None, int]:
    """The digits, and the power of ten that a suffix such as % gives them."""
    text = _TRAILER.sub("", re.sub(CURRENCY, "", text).strip().removeprefix("≈").strip())
    text = re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", text)
    text = re.sub(r"^--(?=\d)", "-", re.sub(r"(?<=\d)·(?=\d+$)", decimal, text))
    if suffix := _SUFFIX.search(text):
        text = text[: suffix.start()]
    if re.fullmatch(r"10\^\d", text) and text[-1] in "12":  # a power, or ten with a footnote
        return None, 0
    text = re.sub(r"^10\^(?=-?\d+$)", "1e", text)
    printed = read_printed(text, decimal) or read_printed(re.sub(r"\^\d\)?$", "", text), decimal)
    return printed, _POWERS[suffix[1]] if suffix else 0


def number(cell: Cell, decimal: str, power: int = 0) -> Printed | None:
    """Brackets mean a negative. A cell's own % or k takes the place of its column's `power` of ten."""
    printed, own = _read(cell.text, "." if cell.stored else decimal)
    return printed and scaled(printed, own or power)


def is_number(text: str) -> bool:
    return bool(_read(text, ".")[0] or _read(text, ",")[0]) and not _ONLY_A_SCALE.fullmatch(text)


def _telling(columns: Sequence[Line]) -> tuple[Line, Line]:
    """The cells that can be read only with a decimal point, and only with a decimal comma."""
    cells = [cell for column in columns for cell in column if not cell.stored]
    readings = [(cell, number(cell, "."), number(cell, ",")) for cell in cells]
    return [c for c, a, b in readings if a and not b], [c for c, a, b in readings if b and not a]


def decimal_mark(used: Sequence[Line], others: Sequence[Line], delimiter: str) -> tuple[str, Cell | None]:
    """The mark of the table's columns and, where no number proves it, a cell that depends on it."""
    points, commas = _telling(used)
    if points and commas:
        odd, usual = (cells[0] for cells in sorted((points, commas), key=len))
        other = f"'{usual.text}' in {usual.name}"
        raise Unreadable(f"'{odd.text}' has another decimal mark than {other}; use one throughout", odd)
    if not points and not commas:
        points, commas = _telling(others)
    if bool(points) != bool(commas):
        return "," if commas else ".", None
    open_cells = []
    for column in used:
        both = [cell for cell in column if number(cell, ".") != number(cell, ",")]
        # Beside a plain 950, the mark in 1.050 can hardly be a decimal one.
        if both and any(re.fullmatch(r"-?[1-9]\d\d", cell.text) for cell in column):
            return "." if "," in both[0].text else ",", both[0]
        open_cells += both
    for cell in open_cells if delimiter != "," else ():
        if "," in cell.text or delimiter == ";":
            either = " or ".join(printed.text for mark in ".," if (printed := number(cell, mark)))
            fix = "drop the thousands mark, or save with commas between columns and decimal points"
            raise Unreadable(f"'{cell.text}' could be {either}; {fix}", cell)
    return ".", next(iter(open_cells), None)
