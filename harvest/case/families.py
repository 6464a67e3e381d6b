"""Families written out: an entry such as "N[a]" becomes one for each member, before the case is validated.

Where entries overlap, the one with fewer indices wins, key by key: "N[1]" over "N[a]", "m[i, i]" over "m[i,
j]".
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from harvest.case import limits
from harvest.case.expressions.indexing import Indexed, Indexing, Place
from harvest.case.expressions.spelling import NAME, declared_as, family_of, member_name
from harvest.case.text.source import Fault, Key, Toml
from harvest.errors import suggestion

HEADINGS = ("parameters", "definitions", "states", "efforts", "shocks", "constraints")
_ENTRY = re.compile(rf"\s*({NAME.pattern})\s*\[([^\[\]]+)\]\s*")
_TEXT = ("label", "unit")
_MOST = limits.ENTRIES["parameters"]  # members of one family


@dataclass(frozen=True)
class Family:
    name: str
    indices: tuple[str, ...]  # as its widest entry names them; none if its members are only listed
    members: tuple[str, ...]


@dataclass
class Expansion:
    data: Toml
    indexing: Indexing = field(default_factory=Indexing)
    families: dict[str, Family] = field(default_factory=dict)
    written: dict[Key, Key] = field(default_factory=dict)  # from a member's key to the one in the file
    faults: list[Fault] = field(default_factory=list)


def _table(data: Any, key: str) -> Toml:
    found = data.get(key) if isinstance(data, dict) else None
    return found if isinstance(found, dict) else {}


def _constants(data: Toml) -> dict[str, object]:
    values = {n: e.get("value") if isinstance(e, dict) else e for n, e in _table(data, "parameters").items()}
    return {**_table(data, "definitions"), **values}


def expanded(data: Toml) -> Expansion:
    """With any fault, the data are not whole, and nothing more can be judged."""
    if "indices" not in data and not any("[" in str(key) for h in HEADINGS for key in _table(data, h)):
        return Expansion(data)
    found = Expansion(dict(data), Indexing(_constants(data)))
    found.faults += _read_indices(data, found.indexing)
    for heading in HEADINGS:
        if isinstance(data.get(heading), dict) and not found.faults:
            found.data[heading] = _entries(data[heading], (heading,), {}, found)
    if _table(_table(data, "dynamic"), "final") and not found.faults:
        found.data["dynamic"] = {
            **data["dynamic"],
            "final": _entries(data["dynamic"]["final"], ("dynamic", "final"), {}, found),
        }
    for name, rule in _table(data, "rules").items():
        for part in ("efforts", "error", "tune"):
            if _table(rule, part) and not found.faults:
                rule = rule | {part: _entries(rule[part], ("rules", name, part), {}, found)}
        found.data["rules"] = found.data["rules"] | {name: rule}
    found.indexing.parameters = _constants(found.data)
    found.indexing.families.update({name: list(family.members) for name, family in found.families.items()})
    found.faults += _clashes(data, found)
    return found


def _read_indices(data: Toml, indexing: Indexing) -> Iterator[Fault]:
    if not isinstance(data.get("indices", {}), dict):
        yield ("indices",), 'must be a table, with entries such as a = "1..15"'
    for name, entry in _table(data, "indices").items():
        text = entry.get("range") if isinstance(entry, dict) else entry
        try:
            if not NAME.fullmatch(name) or name == "t":
                raise ValueError("an index needs a name of letters, digits and _, and 't' is the time")
            if not isinstance(text, str) or len(ends := re.split(r"\.{2,3}|…", text)) != 2:
                raise ValueError('must be a range in quotes, such as "1..15" or "0..n - 1"')
            first, last = map(indexing.whole, ends)
            if not 0 <= first <= last < first + _MOST:
                raise ValueError(
                    f"runs from {first} to {last}; it must rise from 0 or more, by less than {_MOST:,}"
                )
            indexing.ranges[name] = range(first, last + 1)
        except ValueError as error:
            yield ("indices", name), str(error)


def _clashes(data: Toml, found: Expansion) -> Iterator[Fault]:
    owners, told = dict.fromkeys(found.indexing.ranges, "an index"), set[str]()
    for heading in HEADINGS[:-1]:
        for key in _table(data, heading):
            name = family_of(key)
            owner = f"a family of {heading}" if name != key else f"one of the {heading}"
            if (
                name not in told
                and owners.setdefault(name, owner) != owner
                and (name in found.families or name in found.indexing.ranges)
            ):
                told.add(name)
                yield (heading, key), f"'{name}' is already the name of {owners[name]}"


def _entries(table: Toml, key: Key, outer: Place, found: Expansion) -> Toml:
    """A table with each family's members where its first entry stood."""
    groups: dict[str, list[str]] = {}
    for name in table:
        match = _ENTRY.fullmatch(name)
        if match and key == ("constraints",) and not found.indexing.ranges:  # whose names are any text
            match = None
        groups.setdefault(f"{match[1]}[" if match else name, []).append(name)
    entries: Toml = {}
    for group, names in groups.items():
        if group in table:
            entries[group] = _placed(table[group], (*key, group), outer, (), found)
        else:
            entries |= _members(family_of(group), {name: table[name] for name in names}, key, outer, found)
    return entries


def _members(family: str, table: Toml, key: Key, outer: Place, found: Expansion) -> Toml:
    indexing = found.indexing
    subscripts = {
        name: [part.strip() for part in name.partition("[")[2].strip()[:-1].split(",")] for name in table
    }
    free = {
        name: list(
            dict.fromkeys(i for part in parts if (i := declared_as(part, indexing.ranges)) and i not in outer)
        )
        for name, parts in subscripts.items()
    }
    widest, *_ = order = sorted(table, key=lambda name: -len(free[name]))
    members: dict[
        tuple[int, ...], dict[str, Any]
    ] = {}  # by each entry that gives it, the places of its indices
    for name in order:
        try:
            if len(subscripts[name]) != len(subscripts[widest]):
                raise ValueError(f"must have as many subscripts as {widest}")
            for values in _places(free[name], indexing):
                place = {**outer, **dict(zip(free[name], values, strict=True))}
                at = tuple(_subscript(part, place, indexing) for part in subscripts[name])
                if at not in members and len(free[name]) < len(free[widest]):
                    raise ValueError(f"{member_name(family, at)} is not among the members of {widest}")
                members.setdefault(at, {})[name] = place
        except ValueError as error:
            found.faults.append(((*key, name), str(error)))
    entries: Toml = {}
    for at in sorted(members) if not found.faults else ():
        member, place = member_name(family, at), dict[str, int]()
        for name, own in members[at].items():
            place |= own
            value = _placed(table[name], (*key, name), {**place}, [(i, own[i]) for i in free[name]], found)
            earlier = entries.get(member)
            entries[member] = (
                earlier | value if isinstance(earlier, dict) and isinstance(value, dict) else value
            )
            found.written[(*key, member)] = (*key, name)
            for part in value if isinstance(value, dict) else ():
                found.written[(*key, member, part)] = (*key, name, part)
    if len(key) == 1 and key[0] != "constraints" and entries:
        found.families[family] = Family(family, tuple(free[widest]), tuple(entries))
    return entries


def _places(indices: list[str], indexing: Indexing) -> Iterator[tuple[int, ...]]:
    ranges = [indexing.ranges[index] for index in indices]
    if (count := math.prod(map(len, ranges))) > _MOST:
        raise ValueError(f"has {count:,} members, and the limit is {_MOST:,}")
    return itertools.product(*ranges)


def _subscript(text: str, place: Place, indexing: Indexing) -> int:
    if text in place:
        return place[text]
    if NAME.fullmatch(text) and not declared_as(text, [*indexing.parameters, *indexing.ranges]):
        advice = suggestion(text, indexing.ranges) or f'; declare it in [indices], as in {text} = "1..15"'
        raise ValueError(f"no index is named '{text}'{advice}")
    if (value := indexing.whole(text, place)) < 0:
        raise ValueError(f"a subscript must be 0 or more, not {value}")
    return value


def _is_own(items: list[Any], key: Key) -> bool:
    """Whether a list is the value of one member, and not one value for each."""
    listed = key[0] == "rules" or key[-1] in ("values", "probabilities")
    return listed and not any(isinstance(item, list) for item in items)


def _placed(raw: Any, key: Key, place: Place, listed: Any, found: Expansion) -> Any:
    """One member's share of a value: its item of a list, or a formula that knows the member's place."""
    if isinstance(raw, dict):
        if key[-1] == "catch":
            return _entries(raw, key, place, found)
        return {part: _placed(item, (*key, part), place, listed, found) for part, item in raw.items()}
    if isinstance(raw, list) and ("shocks" in key[:1] or "tune" in key[2:3]) and _is_own(raw, key):
        return [_placed(item, key, place, (), found) for item in raw]
    if isinstance(raw, list) and listed:
        (index, value), *rest = listed
        span = found.indexing.ranges[index]
        if len(raw) == len(span):
            return _placed(raw[value - span.start], key, place, rest, found)
        ends = f"{index} runs from {span[0]} to {span[-1]}"
        cause = f"has a list of {len(raw)}, but {ends}, which needs {len(span)}"
        found.faults += [(key, cause)] * ((key, cause) not in found.faults)
    is_text = len(key) > 2 and key[-1] in _TEXT
    return Indexed.like(raw, place) if isinstance(raw, str) and not is_text else raw
