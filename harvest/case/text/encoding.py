"""The bytes of a user's file as text, however their editor or spreadsheet saved it."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from harvest.case import limits
from harvest.errors import Diagnostic, refusal

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_RESAVE = "save it as plain text in UTF-8"


def read_text(path: Path, shown_name: str) -> str:
    """The file's text, with "\\n" for every line end and no byte-order mark, or CaseError."""
    return read_noting_guess(path, shown_name)[0]


def read_noting_guess(file: Path | bytes, shown_name: str) -> tuple[str, Diagnostic | None]:
    """As `read_text`, or from the bytes themselves, with a warning where the code page had to be guessed."""
    if len(raw := file if isinstance(file, bytes) else _read_bytes(file, shown_name)) > limits.FILE_BYTES:
        raise refusal(shown_name, "", f"is larger than the limit of {limits.FILE_BYTES // 10**6} MB")
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        cause = f"has a byte that is not {encoding.upper()} text; {_RESAVE}"
        raise refusal(shown_name, "", cause, line) from None
    # DOS tools end a file with Ctrl-Z, and a second pass through Windows doubles the carriage return.
    text = re.sub(r"\r{1,2}\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    if "\0" in text or text.startswith(("{\\rtf", "%PDF", "PK\x03\x04")):
        raise refusal(shown_name, "", f"is not a plain text file; {_RESAVE}")
    if not encoding.startswith("cp") or not (word := re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", text)):
        return text, None
    cause = f"is not UTF-8, so it was read as Windows-{encoding[2:]}; if '{word[0]}' is wrong, {_RESAVE}"
    return text, Diagnostic(shown_name, "", cause, text.count("\n", 0, word.start()) + 1)


def _read_bytes(path: Path, shown_name: str) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise refusal(shown_name, "", f"cannot be read: {error.strerror}") from None


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside every ASCII character.
    even, odd = raw[::2].count(0), raw[1::2].count(0)
    if max(even, odd) > len(raw) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    # Two or more valid sequences are no accident: a file with these and a stray byte is damaged UTF-8.
    wide = re.sub(r"[\0-\x7f]", "", raw.decode("utf-8", "replace"))
    stray = wide.count("\ufffd")
    if not stray or len(wide) - stray >= max(2, stray):
        return "utf-8"
    return _code_page(raw)


def _code_page(raw: bytes) -> str:
    """Western, unless the letters above ASCII stand apart from Latin ones, as Greek and Cyrillic do."""
    letter = rb"[\xc1-\xd6\xd8\xd9\xe1-\xf9]"
    touching = len(re.findall(rb"(?<=[A-Za-z])%b|%b(?=[A-Za-z])" % (letter, letter), raw))
    greek = len(re.findall(letter, raw)) > 2 * touching
    if not greek:
        return "cp1252"
    # These two are the Cyrillic а and я, and all but unused in Greek.
    return "cp1251" if re.search(rb"[\xe0\xff]", raw) else "cp1253"
