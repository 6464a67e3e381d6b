"""Where each key of a case came from, so that a message can point there."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from harvest.case import limits
from harvest.case.text.source import Fault, Key, Source, dotted
from harvest.errors import CaseError, Diagnostic


def as_written(key: Key, members: Mapping[Key, Key] | None) -> Key:
    """The key of a family's member as the file has it: states.N[a].next for states.N[3].next."""
    for count in range(len(key), 0, -1) if members else ():
        if members and key[:count] in members:
            return members[key[:count]] + key[count:]
    return key


@dataclass(frozen=True)
class Origin:
    sources: tuple[Source, ...]  # the case's own file first, then the models beneath it
    overridden: tuple[Key, ...] = ()
    renamed: Mapping[Key, Key] = field(default_factory=dict)  # from the key meant to its misspelling
    members: Mapping[Key, Key] | None = None  # from a member's key to its family's

    def written(self, key: Key) -> Key:
        return as_written(key, self.members)

    def problem(self, key: Key, cause: str) -> Diagnostic:
        if self.written(key) != key:
            key = self.written(self._as_written(key))
        if len(key) == 3 and key[0] == "parameters" and key[2] == "value":
            key = key[:2]
        if key and any(key == other[: len(key)] for other in self.overridden):
            return Diagnostic(self.sources[0].name, f"{dotted(key)} (as overridden)", cause)
        places = [(source, spelt) for source in self.sources for spelt in (key, self._as_written(key))]
        source, key = max(places, key=lambda place: len(place[0].held(place[1])))
        return Diagnostic(source.name, dotted(key), cause, source.line(key))

    def _as_written(self, key: Key) -> Key:
        for count in range(len(key), 0, -1):
            key = self.renamed.get(key[:count], key[:count]) + key[count:]
        return key

    def error(self, faults: Iterable[Fault], problems: Iterable[Diagnostic] = ()) -> CaseError:
        """An error with these faults and the values that could not be read, in the order of the files."""
        found = [
            Diagnostic(s.name, dotted(k), cause, s.line(k)) for s in self.sources for k, cause in s.unread
        ]
        told = {key for source in self.sources for key, _ in source.unread}
        fresh = [
            f
            for f in faults
            if not any(self.written(self._as_written(f[0]))[:n] in told for n in range(len(f[0]) + 1))
        ]
        found += [self.problem(*fault) for fault in self._merged(fresh)[: limits.MESSAGES + 1]]
        return self.report([*problems, *found])

    def _merged(self, faults: list[Fault]) -> list[Fault]:
        """A fault in a family's entry is told once, with its first member unless that makes no difference."""
        groups: dict[object, list[Fault]] = {}
        for key, cause in faults:
            kind = re.sub(r"[-+\d.,e]*\d", "", cause) if self.written(key) != key else cause
            groups.setdefault((self.written(key), kind), []).append((key, cause))
        merged = []
        for (key, cause), *others in groups.values():
            alike = others and all(cause == other for _, other in others)
            named = self.written(key)[:2] != key[:2] and not alike and not cause.startswith("unknown")
            merged.append((key, f"for {key[1]}, {cause}" if named else cause))
        return merged

    def report(self, problems: Iterable[Diagnostic]) -> CaseError:
        for source in self.sources:
            problems = map(source.root_cause, problems)
        files = {source.name: at for at, source in enumerate(self.sources)}
        found = sorted(dict.fromkeys(problems), key=lambda p: (files.get(p.file, len(files)), p.line or 0))
        if len(found) > limits.MESSAGES:
            more = Diagnostic(self.sources[0].name, "", "has more faults; mend these first")
            found[limits.MESSAGES :] = [more]
        return CaseError(*found)
