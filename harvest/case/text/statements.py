"""TOML as people type it, cut into statements that strict TOML can read one at a time.

Only what has a single meaning is mended: a Greek or indexed key without quotes, curly quotes round a value, a
typeset minus or space, and the fence round a copied example. A file that is valid TOML keeps its meaning.
"""

from __future__ import annotations

import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field

from harvest.case import limits
from harvest.case.expressions.expression import parse
from harvest.case.expressions.scope import quoted
from harvest.case.expressions.tokens import INVISIBLE, MINUS_SIGNS, Juxtaposed

_PIECE = re.compile(
    r"""(?P<comment>\#.*)
    |(?P<string>"{3}(?:\\[\s\S]|[^\\])*?(?:"{3,5}|\\?\Z)|'{3}[\s\S]*?(?:'{3,5}|\Z)
        |"(?:\\.|[^"\\\n])*+"|'[^'\n]*+')
    |(?P<curly>[“”„"][^“”"\n]*+[“”"]|[‘’‚'][^‘’'\n]*+[‘’'])
    |(?P<member>[^\W\d]\w*+\[[\w ,+*-]++\])
    |(?P<word>[^\s\#"'“”„‘’‚=.,\[\]{}]+)
    |(?P<space>[^\S\n]+)
    |(?P<unclosed>["'“”„‘’‚].*)
    |(?P<sign>[\s\S])""",
    re.VERBOSE,
)
_TYPESET = str.maketrans(MINUS_SIGNS, "-" * len(MINUS_SIGNS), INVISIBLE)
_APOSTROPHE = "['’]"
_NESTED = f"is nested deeper than the limit of {limits.NESTING}"


class TooMuch(ValueError):
    """A limit is passed. The arguments are the cause and the line."""


@dataclass
class Statement:
    """A table's heading, or a key with its value."""

    line: int
    pieces: list[str] = field(default_factory=list)
    bare: list[str] = field(default_factory=list)  # the same, with every string emptied
    equals: int | None = None  # which piece is the first "="
    open: list[str] = field(default_factory=list)  # brackets not yet closed

    @property
    def text(self) -> str:
        return "".join(self.pieces).strip()

    @property
    def heading(self) -> bool:
        return self.text.startswith("[")

    def key(self) -> tuple[str, ...] | None:
        """The key as written, or None if it cannot be read."""
        if not self.heading and self.equals is None:
            return None
        try:
            node = tomllib.loads(self.text if self.heading else self.with_value("0"))
        except ValueError:
            return None
        parts = []
        while isinstance(node, dict) and node:
            part, node = next(iter(node.items()))
            parts.append(part)
        return tuple(parts)

    def with_value(self, value: str) -> str:
        return f"{''.join(self.pieces[: self.equals])}= {value}"

    def _value(self, pieces: list[str]) -> str:
        return "".join(pieces[(self.equals or 0) + 1 :]).strip()

    def doubt(self) -> str:
        """Why a list that TOML would accept, such as [0,5, 1,5], is probably not what was meant."""
        for items in re.findall(r"\[([^\[\]{}]*)\]", self._value(self.bare)):
            groups = re.split(r",\s+", items.strip().rstrip(","))
            if len(groups) > 1 and all(re.fullmatch(r"-?\d+(,\d+)?", group) for group in groups):
                for group in (group for group in groups if "," in group):
                    fix = group.replace(",", ".")
                    return f"'{group}' is ambiguous; write {fix} for one number, or put a space between two"
        return ""

    def fault(self) -> str:
        """Why the statement is not TOML, with the likely fix; nothing if it is."""
        try:
            tomllib.loads(self.text)
        except ValueError as error:
            return self._explain(re.sub(r" \(at .*", "", str(error)))
        return self.doubt()

    def _explain(self, complaint: str) -> str:
        if self.key() is None:
            if self.heading:
                return f"cannot read the heading {quoted(self.text)}; write it as in [states.x]"
            if self.text.startswith(("//", "%", ";")):
                return f"cannot read {quoted(self.text)}; a comment starts with #"
            if re.search("[<>≤≥]|==", self.text):
                return f"a constraint needs a name and quotes: limit = {quoted(self.text)}"
            return f"cannot read {quoted(self.text)}; a line is name = value, or a [heading]"
        value, bare = self._value(self.pieces), self._value(self.bare)
        if "\\" in value and re.search("Unescaped|hex|Unicode", complaint):
            return "a backslash is special between double quotes; use single quotes, or / in a path"
        if re.fullmatch(rf"\d+({_APOSTROPHE}\d{{3}})+(\.\d*)?", value):
            return f"write the number as {re.sub(_APOSTROPHE, '_', value)}"
        if "…" in bare or complaint == "Unterminated string":
            return "a closing quote is missing"
        if self.open:
            return f"'{self.open[0]}' is never closed"
        if not value:
            return "has no value"
        if bare.startswith("{") and "\n" in bare:
            return "a table in braces must stay on one line"
        if value.endswith((",", ";")):
            return f"remove the '{value[-1]}' at the end"
        if value.casefold() in ("true", "false"):
            return f"write {value.casefold()}, in lower case"
        if bare[0] not in '"[{':
            return _unquoted(value)
        if slip := re.search(r"(?<![\w.])(\d+,\d+|[\d.]+ ?%|\.\d+)", bare):
            return _unquoted(slip[0])
        return f"cannot read {quoted(value)}: {complaint.lower()}; check its quotes and commas"


def _unquoted(value: str) -> str:
    try:
        return f"write the number as {float(value)!r}"
    except ValueError:
        pass
    try:
        parse(value)
    except ValueError as error:
        if re.fullmatch(r"[-+\d\s.,%'’eE$€£]+", value) and not isinstance(error, Juxtaposed):
            return f"cannot read {quoted(value)}: {error}"
    if re.fullmatch(r"[-+]?[\d.]+\s+[^\W\d][\w/ ]*", value):
        return f"cannot read {quoted(value)}; write the number alone, and its unit in the key `unit`"
    return f"text and expressions go in quotes: {quoted(value)}"


def statements(text: str) -> Iterator[Statement]:
    """Each statement of a file, mended. Raises TooMuch before the TOML parser would labour."""
    line, count, dots, statement = 1, 0, 0, Statement(1)
    for match in _PIECE.finditer(text + "\n"):
        kind, piece = match.lastgroup, match[0]
        line += piece.count("\n")
        if piece == "\n" and not statement.open:
            if statement.text and not statement.text.startswith("```"):
                yield statement
                count += 1
            statement, dots = Statement(line), 0
        elif kind != "comment":
            _add(statement, kind, piece)
            dots = dots + 1 if piece == "." else 0 if kind == "sign" or piece in "*/+-" else dots
        if len(statement.open) > limits.NESTING or (dots > limits.NESTING and _in_key(statement)):
            raise TooMuch(_NESTED, line)
        if count > limits.KEYS:
            raise TooMuch(f"has more keys than the limit of {limits.KEYS:,}", line)
    if statement.text:
        yield statement


def _in_key(statement: Statement) -> bool:
    return statement.equals is None or bool(statement.open)


def _add(statement: Statement, kind: str | None, piece: str) -> None:
    if kind == "space":
        piece = " "
    elif kind == "curly":
        piece = f'"{piece[1:-1]}"'
    elif kind == "word" and not piece.isascii():
        piece = piece.translate(_TYPESET)
    elif piece in ("[", "{"):
        statement.open.append(piece)
    elif piece in ("]", "}") and statement.open:
        statement.open.pop()
    elif piece == "=":
        if statement.open:
            _quote_key(statement, "{,")
        elif statement.equals is None:
            _quote_key(statement, "")
            statement.equals = len(statement.pieces)
    if piece == "]" and statement.equals is None:
        _quote_key(statement, "[]")
    statement.pieces.append(piece)
    statement.bare.append('""' if kind in ("string", "curly") else "…" if kind == "unclosed" else piece)


def _quote_key(statement: Statement, openers: str) -> None:
    """Put quotes round the parts of the key just ended that TOML 1.0 does not allow bare."""
    for at in reversed(range(len(statement.pieces))):
        piece = statement.bare[at]
        if piece and piece in openers + "=":
            return
        if (not piece.isascii() and piece != "…") or (len(piece) > 1 and piece.endswith("]")):
            statement.pieces[at] = f"'{piece}'"
