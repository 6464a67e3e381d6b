"""Text with spaces between its columns, as copied from a PDF or printed by R, pandas or Stata.

The lines of numbers fix the columns: by their count where each has as many entries, and else by where they
stand. Each line of headings above them is then cut to fit. What fits neither way is refused.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from harvest.published.tables import units
from harvest.published.tables.grid import MAX_LINES, TOO_LONG, Cell, Grid, Unreadable, rectangle
from harvest.published.tables.headings import Headings
from harvest.published.tables.layout import CAPTION, PAGE, is_prose
from harvest.published.tables.markup import plain
from harvest.published.tables.numbers import DITTO, MISSING, is_number

_WORD = re.compile(r'"[^"]+"(?!\S)|(?:\([^()]*\)|\[[^][]*\]|[^ ])+')
_LABEL = 4  # words; with more, a line is a sentence
_GROUPED = "The headings were told apart by their sense; put two spaces between them."
_WIDEST = 10_000  # characters in a line
_FIX = "put two spaces or a tab between columns, and a dash in each empty cell"


@dataclass(frozen=True)
class _Piece:
    text: str
    start: int
    end: int
    doubt: str = ""

    def meets(self, other: _Piece) -> bool:
        return self.start < other.end and other.start < self.end


_Pieces = list[_Piece]
_Placed = dict[int, _Piece]  # by column


def _joined(pieces: Sequence[_Piece], belong: Callable[[str, str], object]) -> _Pieces:
    """With neighbours that are one space apart made one, where they `belong` together."""
    found = list(pieces[:1])
    for piece in pieces[1:]:
        if piece.start - found[-1].end <= 1 and belong(found[-1].text, piece.text):
            found[-1] = _Piece(f"{found[-1].text} {piece.text}", found[-1].start, piece.end)
        else:
            found.append(piece)
    return found


def _words(line: str) -> _Pieces:
    """A sign stays with what it joins, or follows: `p = 12`, `800 ± 3`, `1.2 × 10^3`, `5 %`."""
    words = [_Piece(plain(found[0]) or found[0], *found.span()) for found in _WORD.finditer(line)]
    return _joined(words, lambda a, b: a[-1] in "=±×\\" or a in "$€£" or b[0] in "=±×%*†\\")


def _phrases(words: _Pieces) -> _Pieces:
    return _joined(words, lambda a, b: True)


def _is_entry(text: str) -> bool:
    return bool(is_number(text) or MISSING.fullmatch(text) or DITTO.fullmatch(text))


def _entries(words: _Pieces) -> _Pieces:
    """Of a line of numbers, whose label may have several words, and whose numbers may have errors."""

    def belong(a: str, b: str) -> bool:
        trailer = b[0] in "([" or b in tuple("abcdefgh")
        return (trailer and is_number(a)) or not (_is_entry(a) or _is_entry(b))

    return _joined(words, belong)


def _text(words: _Pieces) -> str:
    return " ".join(word.text for word in words)


def _is_prose(words: _Pieces) -> bool:
    last = itertools.takewhile(lambda word: _is_entry(word.text), reversed(words))
    return is_prose(_text(words), sum(is_number(word.text) for word in last))


def _has_numbers(words: _Pieces) -> bool:
    """As a line of a table has them, and not as a sentence does."""
    count = sum(is_number(word.text) for word in words)
    wordy = len(words) - count > (_LABEL if words[-1].text.endswith(".") else _LABEL + count)
    worded = count < 2 and not _is_entry(words[0].text) and not _is_entry(words[-1].text)
    return bool(count) and not _is_prose(words) and not (len(_phrases(words)) == 1 and (wordy or worded))


def _spans(lines: Sequence[_Pieces]) -> _Pieces:
    """The stretches between the gutters that run down all the lines; none, if the lines are not aligned."""
    spans: _Pieces = []
    for piece in sorted(itertools.chain(*lines), key=lambda piece: piece.start):
        if spans and piece.meets(spans[-1]):
            spans[-1] = _Piece("", spans[-1].start, max(piece.end, spans[-1].end))
        else:
            spans.append(piece)
    apart = all(sum(piece.meets(span) for piece in line) < 2 for line in lines for span in spans)
    return spans if apart else []


def _by_place(words: _Pieces, spans: _Pieces) -> _Placed:
    """Each phrase over its column. One that covers several is cut between its words, if it can be."""
    placed: _Placed = {}
    for phrase in _phrases(words):
        below = [i for i, span in enumerate(spans) if phrase.meets(span)]
        below = below or [min(range(len(spans)), key=lambda i: _gap(phrase, spans[i]))]
        own = [word for word in words if word.meets(phrase)]
        if placed.keys() & below or any(sum(word.meets(span) for span in spans) > 1 for word in own):
            return {}
        flush_right = phrase.end == spans[below[-1]].end
        for word in own:
            ahead = [i for i in below if spans[i].end > word.start] or below[-1:]
            behind = [i for i in below if spans[i].start < word.end] or below[:1]
            i = ahead[0] if flush_right else behind[-1]
            placed[i] = _phrases([placed[i], word])[0] if i in placed else word
    return placed


def _gap(a: _Piece, b: _Piece) -> int:
    return max(a.start - b.end, b.start - a.end)


def _by_sense(words: _Pieces, headings: Headings) -> list[_Pieces]:
    """Ways to group words into headings: by the case's names and labels, by capitals, and one by one."""

    def trails(_: str, word: str) -> object:
        return word[0] in "([" or ((units.SCALE.match(word) or units.COMMON.match(word)) and not means(word))

    def means(text: str) -> tuple[str, ...]:
        return headings.meaning(text).names

    def one_name(a: str, b: str) -> bool:
        both = means(f"{a} {b}")
        return bool(both) and all(means(part) in ((), both) for part in (a, b))

    def runs_on(a: str, b: str) -> bool:
        return b[0].islower() and len(a) > 1 and len(b) > 1

    words = _joined(words, trails) if words[0].text[0] not in "([" else words
    known = _joined(words, one_name)
    return [
        known,
        _joined(known, lambda a, b: runs_on(a, b) and not means(b)),
        _joined(words, runs_on),
        words,
    ]


def _is_one(heading: str, headings: Headings) -> bool:
    """Whether it is not two names run together."""
    names = {name for word in _words(heading) for name in headings.meaning(word.text).names}
    return len(names) < 2 or bool(headings.meaning(heading).names)


def _cut(words: _Pieces, body: list[_Placed], spans: _Pieces, headings: Headings) -> _Placed:
    """A line of headings by column, or nothing where it fits in no way."""
    count, phrases = max(map(max, body)) + 1, _phrases(words)
    if len(phrases) == count and all(_is_one(phrase.text, headings) for phrase in phrases):
        return dict(enumerate(phrases))
    placed = _by_place(words, spans) if spans and (len(phrases) > 1 or words[0].start > 0) else {}
    whole = len(placed) in (count - 1, count, len(phrases)) or all(w.text[0] in "([" for w in words)
    if placed and whole and all(_is_one(piece.text, headings) for piece in placed.values()):
        return placed
    first = [line[0].text for line in body if 0 in line]
    counting = any(first == [str(i + start) for i in range(len(first))] for start in (0, 1))
    row_names = counting or not any(map(is_number, first))
    numeric = {i for line in body for i, piece in line.items() if _is_entry(piece.text)}
    *grouped, single = _by_sense(words, headings)
    for ways, skipped in ((grouped, 0), (grouped, 1), ([single], 0), ([single], 1)):
        for pieces in ways if row_names or not skipped else ():
            placed = dict(enumerate(pieces, skipped))
            named = {i for i, piece in placed.items() if headings.meaning(piece.text).names}
            if len(pieces) + skipped == count and named <= numeric:
                return (
                    placed
                    if pieces == single and not skipped
                    else {i: replace(p, doubt=_GROUPED) for i, p in placed.items()}
                )
    return {}


def _cells(lines: dict[int, _Pieces], heads: _Pieces, headings: Headings) -> dict[int, _Pieces]:
    """Where wide gaps part the headings and the numbers alike, a single space is within a cell: `1 000`."""
    wide = {row: _phrases(words) for row, words in lines.items()}
    alike = len(heads) == max(map(len, wide.values())) > 1 and all(_is_one(h.text, headings) for h in heads)
    after_row_names = alike and heads[0].start and all(" " in line[0].text for line in wide.values())
    others = (piece.text.split() for line in wide.values() for piece in line if not _is_entry(piece.text))
    lined_up = alike and len(_spans([*wide.values(), heads])) == len(heads)
    if lined_up and not after_row_names and all(sum(map(is_number, words)) < 2 for words in others):
        return wide
    return {row: _entries(words) for row, words in lines.items()}


def _body(
    lines: dict[int, _Pieces], above: list[_Pieces], headings: Headings
) -> tuple[dict[int, _Placed], _Pieces]:
    """The lines of numbers by column, and where the columns stand if they are aligned."""
    heads = max(map(_phrases, above), key=len, default=[])
    entries = _cells(lines, heads, headings)
    most = max(map(len, entries.values()))
    spaced = any(len(_phrases(words)) > 1 or words[0].start for words in [*lines.values(), *above[-1:]])
    spans = _spans(list(entries.values())) if spaced else []
    if spans and len(heads) > len(spans):  # a column may be empty all the way down
        spans = _spans([*entries.values(), heads])
    if len(spans) <= most and all(len(line) == most for line in entries.values()):
        return {row: dict(enumerate(line)) for row, line in entries.items()}, spans
    if not spans:
        row, line = min(entries.items(), key=lambda item: len(item[1]))
        cause = f"has {len(line)} entries where another line has {most}, and they do not line up; {_FIX}"
        raise Unreadable(cause, Cell("", row, 0))
    placed = (
        {i: p for p in line for i, span in enumerate(spans) if p.meets(span)} for line in entries.values()
    )
    return dict(zip(entries, placed, strict=True)), spans


def _names(words: _Pieces, headings: Headings) -> set[str]:
    pieces = [*words, *_phrases(words), *_by_sense(words, headings)[0]]
    return {name for piece in pieces for name in headings.meaning(piece.text).names}


def _blocks(lines: dict[int, _Pieces], headings: Headings) -> list[tuple[list[int], list[int]]]:
    """Each table's lines of words, and the lines of numbers beneath them as far as the next headings."""
    blocks: list[tuple[list[int], list[int]]] = [([], [])]
    for row, words in lines.items():
        text, rows = _text(words), blocks[-1][1]
        numeric = _has_numbers(words)
        if numeric:  # a turned table has no headings above it
            begins = row - 1 not in rows and bool(headings.meaning(_entries(words)[0].text).names)
        elif _is_prose(words):
            begins = bool(re.match(CAPTION, text)) and not re.match(PAGE, text)
        else:
            begins = len(_phrases(words)) > 1 or len(_names(words, headings)) + bool(words[0].start) > 1
        if begins and rows:
            # The lines of words just above belong to these headings.
            above = itertools.takewhile(
                lambda r: r in lines and not _is_prose(lines[r]), range(row - 1, rows[-1], -1)
            )
            blocks.append(([] if numeric else sorted(above), []))
        if numeric or not (blocks[-1][1] or _is_prose(words)):
            blocks[-1][numeric].append(row)
    return [block for block in blocks if block[1]]


def _table(
    above: list[int], rows: list[int], lines: dict[int, _Pieces], headings: Headings
) -> dict[int, _Placed]:
    """The lines of one block by column, without its titles."""
    body, spans = _body({row: lines[row] for row in rows}, [lines[row] for row in above], headings)
    numbers, named = list(body.values()), False
    turned = any(
        set(headings.meaning(line[0].text).names) & set(headings.outputs) for line in numbers if 0 in line
    )
    for row in reversed(above):
        words, count = lines[row], len(_names(lines[row], headings))
        if named and len(_phrases(words)) == 1 and not words[0].start:
            break  # a title
        scaled = any(units.power_in(word.text) for word in words if word.text[0] in "([")
        placed = _cut(words, numbers, spans, headings)
        if turned and re.fullmatch("(?i)total|sum|mean|average", words[-1].text):
            placed = {0: words[0], **placed, max(map(max, numbers)): words[-1]}  # the one label that matters
        if placed:
            body[row], named = placed, named or count > 1
        elif not (named or turned) and (count > 1 or scaled):
            cause = f"its headings do not match the {max(map(len, numbers))} columns beneath; {_FIX}"
            raise Unreadable(cause, Cell("", row, 0))
    return body


def read_aligned(text: str, headings: Headings) -> Grid:
    text = re.sub(r"(?m)^(##|#>)(?= )", "", text).replace("|", " ").replace("\f", "")
    text = re.sub(r"(?<!\d)\u00a0|\u00a0(?!\d{3})|[\u2002\u2003]", " ", text)
    if re.search(r"\d[ \t]+\S*\d", text):  # then a whole number alone is that of a page
        text = re.sub(r"(?m)(?<=\n\n) *(\d{1,4}) *$", r"Page \1", text)
    texts = {row: line.expandtabs() for row, line in enumerate(text.split("\n"), 1) if line.strip()}
    if len(texts) > MAX_LINES:
        raise Unreadable(TOO_LONG)
    for row in (row for row, line in texts.items() if len(line) > _WIDEST):
        raise Unreadable(
            f"is longer than the limit of {_WIDEST:,} characters; save it as CSV", Cell("", row, 0)
        )
    cells = {row: {0: Cell(plain(line), row, 0)} for row, line in texts.items()}
    lines = {row: _words(line) for row, line in texts.items()}
    # Numbers all in brackets are errors, or count the columns. They fix nothing, and are never read.
    aside = [
        row for row, words in lines.items() if all(w.text[0] in "([" and is_number(w.text) for w in words)
    ]
    placed = {row: dict(enumerate(lines.pop(row))) for row in aside}
    for above, rows in _blocks(lines, headings):
        placed |= _table(above, rows, lines, headings)
    cells |= {
        row: {i: Cell(p.text, row, i, doubt=p.doubt) for i, p in line.items()} for row, line in placed.items()
    }
    return Grid(rectangle(cells.values()), " ")
