"""Which of a case's names a heading means: `E_1`, `e1`, `E_1^*` and `E1 (boats)` are all E1."""

from __future__ import annotations

import difflib
import functools
import itertools
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from harvest.case.access import formulas_of, spec_of
from harvest.case.case import Case
from harvest.case.schema.published import PRICES, VALUE
from harvest.case.validation.needs import lacks
from harvest.errors import greek_by_name
from harvest.published.tables import units
from harvest.published.tables.markup import plain

_PROFIT = ("profit", "π", "profits", "rent", "net revenue", "net profit", "total profit")
_DISCOUNT = ("discount", "discount rate", "δ")
# Words that are taken for a name only where the case has one candidate, and then with a doubt.
_USUAL = {
    "states": ("stock", "biomass", "population", "abundance", "stock biomass"),
    "efforts": ("effort",),
    "profit": ("net benefit", "net benefits", "net return", "net returns", "net income", "resource rent"),
}
_FILLER = re.compile(
    r"\b(equilibrium|equil|eq|steady|state|ss|long|run|optimal|optimum|opt|sustainable|annual|yearly|total"
    r"|economic|fishing|fish|harvesting|size|level|density|star|unit|the|of|in|at)\b|∞",
    re.IGNORECASE,
)
# Words that make a heading speak of something other than the name beside them.
_DERIVED = re.compile(
    r"\b(change|diff(erence)?|ratio|share|relative|log(10)?|ln|s\.?[ed]|std|errors?|elasticity|n?pv|loss|gain"
    r"|present value|discounted|cumulative|marginal|initial|index|ci|deviation|increase|decrease)\b|Δ|d/dt"
    r"|% of|^\(0\)$",
    re.IGNORECASE,
)
_PER_HEAD = re.compile(r"(\bper |/ ?)(boat|vessel|capita|head|unit|effort|fisher)", re.IGNORECASE)
_BRACKETS = re.compile(r"\((?:[^()]|\([^()]*\))*\)|\[[^][]*\]")
_SETTING = re.compile(
    r"([^\s=,;:(\[]+)\)? ?= ?[$€£]?([-–]?(?:\d+(?:[.,]\d+)*|\.\d+)(?:(?:[eE]| ?[×x] ?10\^)[-+]?\d+)?(?: ?%)?)"
    r"(?![\w/*^]|[.,]\d|, ?[\d.]+(?:,|$| and))"
)
_LIKE_A_UNIT = frozenset("tmgkhdsly")


@dataclass(frozen=True)
class Meaning:
    names: tuple[str, ...] = ()  # several, when the heading is ambiguous
    unit: str = ""  # what stands beside the name
    loose: bool = False  # found by a likeness, and not by the name or its label


def key_of(heading: str) -> str:
    return plain(heading).replace(" ", "")


def _bare(text: str) -> str:
    """Without punctuation or spacing, and with Greek letters spelt out."""
    return "".join(c for c in greek_by_name(text) if c.isalnum() or c in "+/%=<>\\")  # x/K is not a name


def _folded(text: str) -> str:
    return _bare(text).casefold()


def _gist(text: str) -> str:
    """The same for `Effort on prey` and `Optimal prey effort`."""
    return _FILLER.sub(" ", re.sub(r"(.+) o[fn] (.+)", r"\2 \1", text))


def _splits(heading: str) -> Iterator[tuple[str, str]]:
    """Ways to part a heading into a name and its unit, from the longest name to the shortest."""
    yield heading, ""
    unit, text = " ".join(_BRACKETS.findall(heading)), _BRACKETS.sub(" ", heading).strip()
    text = re.sub(r"\^[a-z]\b|(?<=[a-z]{3})\^\d\b|\^1\b", "", text)  # a footnote's mark
    yield text, unit
    text = text.replace("_", " ")
    if first := units.SCALE.match(text):
        yield text[first.end() :].strip(" ×"), f"{first[0]} {unit}"
    starts = [re.search(pattern, text) for pattern in (units.SCALE, units.COMMON, r",|:| in | per |/ ?\D{2}")]
    for start in sorted({found.start() for found in starts if found and found.start()}, reverse=True):
        yield text[:start].rstrip(" /"), f"{text[start:].lstrip(',: ')} {unit}".strip()


def _over_time(case: Case, taken: Sequence[str]) -> dict[str, Sequence[str]]:
    """The names that belong to a path, where the case has one, with the words for each."""
    spec, words = spec_of(case), dict[str, Sequence[str]]()
    if not lacks(spec, "simulate"):
        words["t"] = ("time",)
    if not lacks(spec, "dynamic"):
        words[VALUE] = ("present value", "net present value", "PV", "NPV")
        for state in case.states:
            lone = ("λ", "shadow price") * (len(case.states) == 1)
            words[PRICES[0] + state] = (f"shadow price of {state}", *lone)
    own = set(map(_folded, taken))
    return {name: each for name, each in words.items() if name == "t" or _folded(name) not in own}


class Headings:
    def __init__(self, case: Case, given: Mapping[str, str] | None = None) -> None:
        """`given` has what the user says that some headings mean, by `key_of`."""
        self._given = given or {}
        spec = spec_of(case)
        self.case, self.inputs = case, (*case.efforts, *case.parameters)
        priced = ("profit",) if "profit" in formulas_of(case) else ()
        self.outputs = (*case.states, *spec.definitions, *priced)
        over_time = _over_time(case, (*self.inputs, *self.outputs))
        self.inputs += ("t",) * ("t" in over_time)
        self.outputs = (*(name for name in over_time if name != "t"), *self.outputs)
        named = {**spec.parameters, **spec.states, **spec.efforts}
        self.units = {name: plain(item.unit) for name, item in named.items()}
        self.units["profit"] = self.units[VALUE] = plain(spec.economics.currency)
        labels = [(plain(item.label), name) for name, item in named.items() if item.label]
        labels += [(word, name) for name in priced for word in _PROFIT]
        labels += [(word, "discount") for word in _DISCOUNT if "discount" in self.inputs]
        labels += [(f"{word} {name}", name) for word, name in labels]
        labels += [(word, name) for name, words in over_time.items() for word in words]
        groups = {"states": case.states, "efforts": case.efforts, "profit": priced}
        usual = [(word, names[0]) for key, names in groups.items() if len(names) == 1 for word in _USUAL[key]]
        usual = [(_gist(word), name) for word, name in (*usual, *labels)]
        own = [(name, name) for name in (*self.inputs, *self.outputs)]
        self._spelt = _index([(_bare(plain(word)), name) for word, name in own])
        self._any_case, self._labels, self._usual = (
            _index([(_folded(plain(word)), name) for word, name in pairs]) for pairs in (own, labels, usual)
        )
        self.meaning = functools.cache(self._meaning)

    def _named(self, text: str) -> tuple[str, ...]:
        """From the strictest reading to the loosest; the first that finds anything decides."""
        if text in self.inputs or text in self.outputs:
            return (text,)
        if found := self._spelt.get(_bare(text)):
            return found
        found = self._any_case.get(_folded(text)) or self._labels.get(_folded(text), ())
        # A capital is a quantity of its own: C is a catch, R a revenue and P a profit, as often as not.
        capital = re.fullmatch(r"[^\W\d][\W\d_]*", text) and text[0].isupper()
        return tuple(name for name in found if not (capital and name in (*self.case.parameters, "t")))

    def _alike(self, text: str, unit: str) -> tuple[str, ...]:
        """Without words such as `optimal`, or by a symbol that ends the heading or follows it in brackets."""
        words = _FILLER.sub(
            " ", re.sub(r"[_.^\u0302-\u0305-]", " ", unicodedata.normalize("NFD", text))
        ).strip()
        if (
            found := self._named(words)
            or self._usual.get(_folded(_gist(words)))
            or self._usual.get(_folded(_gist(text)))
        ):
            return found
        if len(text) < len("rate") or re.search(
            r"[+/×=]|\b(catch|yield|revenue|case|model|vs|by|for)\b", text.lower()
        ):
            return ()
        if any(self._spelt.get(_bare(word)) for word in text.split()[:-1] if word not in ("a", "A")):
            return ()
        unit = "" if "=" in unit else unit
        symbols = [text.split()[-1], *re.findall(r"^[(\[]([^,;)\]]+)", unit), *re.findall(r"^(\S+)", unit)]
        return next(
            (found for s in symbols if _bare(s) not in _LIKE_A_UNIT and (found := self._spelt.get(_bare(s)))),
            (),
        )

    def _meaning(self, heading: str) -> Meaning:
        splits = list(_splits(heading))
        for text, _ in splits if self._given else ():
            if name := self._given.get(key_of(text)):
                return Meaning((name if name in (*self.inputs, *self.outputs) else self.outputs[-1],))
        for text, unit in splits:
            if names := self._named(text):
                return self._checked(Meaning(names, unit, len(text) == 1 and text.swapcase() in names))
        for text, unit in splits[1:] if not _DERIVED.search(heading) else ():
            if names := self._alike(text, unit):
                return self._checked(Meaning(names, unit, loose=True))
        return Meaning()

    def _checked(self, meaning: Meaning) -> Meaning:
        """Nothing, where the unit shows a change, a share or an error of the name."""
        name, unit = meaning.names[0], meaning.unit
        own = self.units.get(name, "")
        amount = name == "profit" or (name in self.case.states and own and "%" not in own)
        share = amount and ("%" in unit or _PER_HEAD.search(unit))
        return Meaning() if unit.strip("()[]") != own and (share or _DERIVED.search(unit)) else meaning

    def stacked(self, parts: Sequence[str]) -> Meaning:
        """Of a heading in several rows: all of it, or else its lowest part that means anything."""
        whole = self.meaning(" ".join(parts))
        if len(parts) < 2 or (whole.names and not whole.loose):
            return whole
        for part in reversed(parts):
            if (own := self.meaning(part)).names and not re.fullmatch(r"\(.*\)|\[.*\]", part):
                rest = [other for other in parts if other != part and not self.meaning(other).names]
                unit = " ".join([own.unit, *rest]).strip()
                return self._checked(replace(own, unit=unit, loose=own.loose or bool(rest)))
        return whole

    def settings(self, text: str) -> tuple[dict[str, str], str]:
        """The inputs that a text gives one value, as in `p = 12`, and the text without them."""
        given: dict[str, set[str]] = {}

        def take(found: re.Match[str]) -> str:
            names = self._named(found[1])
            if len(names) != 1 or names[0] not in self.inputs or names == ("t",):
                return found[0]
            given.setdefault(names[0], set()).add(found[2])
            return ""

        rest = _SETTING.sub(take, text) if "=" in text else text
        return {name: min(values) for name, values in given.items() if len(values) == 1}, rest.strip(" ,;")

    def mentioned(self, prose: str, among: Sequence[str]) -> list[str]:
        """The names that a sentence speaks of."""
        words = re.findall(r"\w+", prose)
        phrases = [*words, *map(" ".join, itertools.pairwise(words))]
        return list(
            dict.fromkeys(n for phrase in phrases for n in self._named(phrase) if n in among and n != "t")
        )

    def parameter_like(self, heading: str) -> str:
        """The parameter that a heading would name, but for its capital."""
        names = self._any_case.get(_folded(_BRACKETS.sub("", heading)), ())
        return names[0] if len(names) == 1 and names[0] in self.case.parameters else ""

    def misspelling(self, heading: str) -> str | None:
        """The name that an unknown heading nearly spells."""
        near = difflib.get_close_matches(_folded(heading), self._any_case, n=1, cutoff=0.8)
        return self._any_case[near[0]][0] if near and near[0] not in _folded(heading) else None


def _index(pairs: Sequence[tuple[str, str]]) -> dict[str, tuple[str, ...]]:
    index: dict[str, tuple[str, ...]] = {}
    for word, name in dict.fromkeys(pair for pair in pairs if pair[0]):
        index[word] = (*index.get(word, ()), name)
    return index
