"""A first case for some files of catches and indices: Schaefer's model, with a fleet for each catch."""

from __future__ import annotations

import json
import math
import os
import re
import statistics
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from harvest.case.load import load
from harvest.errors import CaseError, refusal
from harvest.estimation.columns import ERRORS, Column, Columns, folded, is_part
from harvest.estimation.records import FEWEST, records_of

_WORDS = {  # in a heading or, failing that, in its file's name
    "factor": r"stdevfac",
    "index": r"ind(ex|ice)|[cl]pue|survey|abundance|biomass|catch.?rate|[ _]per[ _]|^(obs)?i\d*$|^bt$",
    "effort": r"effort|^(obs)?e$|^fleet 999$",
    "catch": r"catch|landing|yield|harvest|removal|tonnes|captur|fang|^(obs)?c\d*$|^ct$|^quarters$",
}
_MOST_CODES = 3  # distinct values of zero or less that stand for "unknown"; with more, they are measurements
_EARLY = 2  # years after the first catch, within which an index can tell the first stock
_STOCK = 8.0  # times the greatest catch, for the first value of K


@dataclass
class _Index:
    column: Column
    keys: dict[str, Any] = field(default_factory=dict)


def _text(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else _text(name)


def _values(column: Column) -> dict[float, float]:
    return {entry.start: value for entry, value in column.numbers if not math.isnan(value)}


def _role(column: Column, columns: Columns) -> str:
    if columns.holds_errors(column):
        return "error"
    for text in (columns.bare(column), Path(column.file).stem):
        plain = re.sub(r"\(.*?\)|\[.*?\]", "", text).strip()
        plain = plain.removesuffix(f" {column.whose[1]}") if column.whose and "fleet" not in plain else plain
        found = [role for role, words in _WORDS.items() if re.search(words, plain, re.IGNORECASE)]
        # A file named for its catches may hold other things too.
        if found and (text == columns.bare(column) or len({each.file for each in columns.all}) > 1):
            return found[0]
        if column.whose and (ends := [e.end > e.start for e in column.entries if e.end is not None]):
            # Of fleets with times to start and end, the first is the catch and the others are indices.
            first = min(each.whose[1] for each in columns.all if each.whose)
            return "catch" if all(ends) and column.whose[1] == first else "index"
    return ""


def _without_totals(catches: list[Column]) -> list[Column]:
    """A column that is the sum of the others would count them twice."""
    for total in catches if len(catches) > 1 else ():
        rest = [_values(column) for column in catches if column is not total]
        sums = [(value, sum(each.get(time, 0.0) for each in rest)) for time, value in _values(total).items()]
        if "total" in folded(total.name) or all(math.isclose(a, b, rel_tol=0.01) for a, b in sums):
            return [total]
    return catches


def _index(column: Column, roles: Mapping[str, list[Column]], columns: Columns) -> _Index:
    ends = [entry.end > entry.start for entry in column.entries if entry.end is not None]
    moment = (ends and not any(ends)) or any(time % 1 for time in _values(column))
    found = _Index(column, {} if moment and not any(ends) else {"timing": "mean"})
    own = folded(columns.bare(column))
    for key, role in (("standard_error", "error"), ("relative_error", "factor")):
        for other in roles[role]:
            rest = folded(ERRORS.sub("", columns.bare(other).replace("_", " ").replace("stdevfac", "")))
            if rest == own or (not rest and len(roles["index"]) == 1):
                sizes = _values(other)
                cv = "cv" in other.name.casefold() or other.file != column.file
                # Only where they are surely relative, as those of a lognormal error must be.
                if (
                    role == "factor"
                    or cv
                    or all(size < 1 < _values(column).get(t, 2) / 10 for t, size in sizes.items())
                ):
                    found.keys[key] = other.name
    codes = sorted({value for value in _values(column).values() if value <= 0})
    if codes:
        found.keys |= {"missing": codes} if len(codes) <= _MOST_CODES else {"error": "normal"}
    return found


def _path(file: Path, folder: Path) -> str:
    """Relative where the two lie near one another, so that they can be moved together."""
    try:
        relative = Path(os.path.relpath(file.resolve(), folder.resolve()))
    except ValueError:  # another drive
        relative = file.resolve()
    return (relative if relative.parts.count("..") < 2 else file.resolve()).as_posix()


def _case(
    title: str, catches: list[Column], indices: list[_Index], effort: Column | None, reading: str
) -> str:
    """Without an index, the effort drives the model and the catch is what is observed."""
    stock = _STOCK * sum(max(_values(column).values(), default=1.0) for column in catches) or 1.0
    unit = next(iter(re.findall(r"[(\[](.*?)[)\]]", catches[0].name)), "")
    fleets = ["E"] if len(catches) == 1 else [f"E{k + 1}" for k in range(len(catches))]
    shared = len(catches) == len(indices) == 1 or bool(effort)  # one q serves the fleet and its index
    sizes = [
        max(statistics.median(_values(each.column).values()), 0.0) * 2 / stock or 1.0 for each in indices
    ]
    names = ["q"] if shared else [f"q{k + 1}" for k in range(len(indices))]
    sizes = sizes or [0.1 / (statistics.mean(_values(effort).values()) or 1.0) if effort else 1.0]
    firsts = [
        min(min(_values(c), default=0) for c in own)
        for own in (catches, [i.column for i in indices] or catches)
    ]
    early = firsts[1] - firsts[0] <= _EARLY
    taken = [f"{'q*' * shared}{fleet}*x" for fleet in fleets]
    lines = [
        "# A first model of this series. `harvest run FILE` fits it and writes a report; change any part.",
        f'format = 1\ntitle = {_text(title)}\ntime_unit = "year"',
        'assumptions = ["The price and the cost are placeholders, so the optimal effort is that of MSY."]',
        "\n[parameters]                    # those that [fit] estimates are only first values",
        'r = { value = 0.4, label = "Intrinsic growth rate", unit = "per year" }',
        f'K = {{ value = {stock:.3g}, label = "Carrying capacity", unit = {_text(unit)} }}',
        *(
            f'{name} = {{ value = {size:.3g}, label = "Catchability" }}'
            for name, size in zip(names, sizes, strict=True)
        ),
        'p = { value = 1, label = "Price" }\nc = { value = 0, label = "Cost of effort" }',
        f'\n[states.x]\nlabel = "Stock"\nunit = {_text(unit)}',
        f'rate = "r*x*(1 - x/K) - {" - ".join(taken)}"\ninitial = "K"',
    ]
    for fleet, catch in zip(fleets, taken, strict=True):
        label = "Effort" if shared else "Fishing mortality"
        lines.append(
            f'\n[efforts.{fleet}]\nlabel = "{label}"\ncatch = "{catch}"\n'
            f'revenue = "p*{catch}"\ncost = "c*{fleet}"'
        )
    drives = ", ".join(
        f"{fleet} = {_text(column.name)}" for fleet, column in zip(fleets, catches, strict=True)
    )
    lines += [
        f"\n[economics]\ndiscount = 0.05\n\n[fit]\n{reading}",
        f"estimate = {_text(['r', 'K', *names, *['x.initial'] * early])}  # x.initial is K, if not listed",
        f"efforts = {{ E = {_text(effort.name)} }}" if effort else f"catches = {{ {drives} }}",
        '# priors.r = { distribution = "lognormal", mean = 0.4, sd = 0.15 }',
    ]
    if effort:
        lines.append(f'\n[fit.series.{_key(catches[0].name)}]\nequals = "q*E*x"\ntiming = "mean"')
    for name, each in zip(names, indices, strict=False):
        lines.append(f'\n[fit.series.{_key(each.column.name)}]\nequals = "{name}*x"')
        lines += [f"{key} = {_text(value)}" for key, value in each.keys.items()]
    lines.append(
        "\n# With your own price and cost, add [static], [dynamic] or [uncertainty]: they use the fit."
    )
    return "\n".join(lines).replace(', unit = ""', "").replace('\nunit = ""', "") + "\n"


def _unfished(title: str, series: list[Column], reading: str) -> str:
    """Of populations that were only counted: Lotka and Volterra's model, with every interaction."""
    count, lines = range(1, len(series) + 1), [f'format = 1\ntitle = {_text(title)}\ntime_unit = "year"']
    means = [statistics.mean(map(abs, _values(column).values())) or 1.0 for column in series]
    pairs = [(i, j) for i in count for j in count if i != j or len(series) == 1]
    first = {f"r{i}": 0.5 for i in count} | {f"a{i}_{j}": 0.5 / means[j - 1] for i, j in pairs}
    lines += ["\n[parameters]", *(f"{name} = {value:.3g}" for name, value in first.items())]
    for i, column in zip(count, series, strict=True):
        terms = "".join(f" - a{i}_{j}*x{j}" for k, j in pairs if k == i)
        lines.append(
            f'\n[states.x{i}]\nlabel = {_text(column.name)}\nrate = "x{i}*(r{i}{terms})"\n'
            f"initial = {means[i - 1]:.3g}"
        )
    lines += [f"\n[fit]\n{reading}", f"estimate = {_text([*first, *(f'x{i}.initial' for i in count)])}"]
    lines += [f'series.{_key(column.name)}.equals = "x{i}"' for i, column in zip(count, series, strict=True)]
    lines += ["\n[fit.limits]                    # either sign", *(f"{name} = [-inf, inf]" for name in first)]
    return "# A first model of these series; change any part.\n" + "\n".join(lines) + "\n"


def _require_readable(text: str, files: Mapping[str, Path]) -> list[str]:
    """Raise what a run would of the data, before any file is written. Returns its notes."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "new.toml")).write_text(text, encoding="utf-8", errors="replace")
        try:
            return list(records_of(load(path, {"fit.data": [str(file) for file in files.values()]})).notes)
        except CaseError as error:
            raise CaseError(
                *(replace(p, file="", line=None) if p.file == str(path) else p for p in error.problems)
            ) from None


def _account(columns: Columns, used: Mapping[str, list[Column]], indices: list[_Index]) -> Iterator[str]:
    named = {column.name for own in used.values() for column in own}
    yield from (
        f"Read {' and '.join(repr(c.name) for c in own)} as {role}." for role, own in used.items() if own
    )
    for each in indices:
        for key in each.keys.keys() & {"standard_error", "relative_error"}:
            named.add(each.keys[key])
            yield f"Read '{each.keys[key]}' as the {key.replace('_', ' ')} of '{each.column.name}'."
        codes = [
            (entry, value) for entry, value in each.column.numbers if value in each.keys.get("missing", ())
        ]
        if codes:
            where = ", ".join(
                f"{value:g} in {entry.start:g} (row {entry.cell.row})" for entry, value in codes[:8]
            )
            yield (
                f"Is '{each.column.name}' unknown where it is {where}? It was taken to be. If not, remove "
                '`missing` from the case, and write error = "normal".'
            )
    if parts := [column.name for column in columns.all if is_part(column, columns.all)]:
        yield f"Made one series of the quarters among {', '.join(parts)}; no total is added to them."
    if left := [repr(column.name) for column in columns.all if column.name not in (*named, *parts)]:
        yield f"Left out {', '.join(left[:12])}."


def draft(path: Path, files: Sequence[Path], rows: Mapping[str, str]) -> tuple[str, list[str]]:
    """The text of the case that is to be at `path`, and sentences on how the files were read."""
    columns, shown = Columns([(file, str(file)) for file in files], rows=rows), str(files[0])
    for heading in (heading for heading in rows if folded(heading) not in columns.headings):
        raise refusal(shown, "--rows", f"no column is headed '{heading}'")
    roles: dict[str, list[Column]] = {role: [] for role in (*_WORDS, "error", "")}
    for column in columns.all:
        if not is_part(column, columns.all) and any(
            re.search(r"\d", entry.cell.text) for entry in column.entries
        ):
            roles[_role(column, columns)].append(column)
    stocks = dict.fromkeys(
        c.whose for c in roles["catch"] if c.whose and re.match("stock|species", folded(c.whose[0]))
    )
    if len(stocks) > 1:
        (heading, first), names = next(iter(stocks)), ", ".join(name for _, name in list(stocks)[:12])
        raise refusal(
            shown,
            heading,
            f'holds {len(stocks)} stocks ({names}); choose one, as with --rows "{heading}={first}"',
        )
    catches, few = _without_totals(roles["catch"]), [c for c in roles["index"] if len(_values(c)) < FEWEST]
    roles["index"] = [
        column for column in roles["index"] or roles[""][: len(roles[""]) == 1] if column not in few
    ]
    indices = [_index(column, roles, columns) for column in roles["index"]]
    effort = roles["effort"][0] if not indices and len(roles["effort"]) == len(catches) == 1 else None
    paths = [_path(file, path.parent) for file in files]
    reading = f"data = {_text(paths if len(paths) > 1 else paths[0])}"
    reading += f"\nrows = {{ {', '.join(f'{_key(k)} = {_text(v)}' for k, v in rows.items())} }}" * bool(rows)
    used = {
        "the catch": catches,
        "indices" if len(indices) > 1 else "an index": roles["index"],
        "the effort": [effort] if effort else [],
    }
    if catches and (indices or effort):
        text = _case(path.stem, catches, indices, effort, reading)
    elif not catches and not roles["effort"] and 0 < len(series := roles["index"] or roles[""]) <= 2:
        text, used = _unfished(path.stem, series, reading), {"counts, with no catch": series}
    else:
        lack = "an index or an effort; catches alone cannot tell a stock's size" if catches else "a catch"
        there = ", ".join(repr(column.name) for column in columns.all[:12])
        raise refusal(
            shown, "", f"no column is headed as {lack}. Head them 'catch' and 'index'; there are {there}"
        )
    notes = _require_readable(text, dict(zip(paths, files, strict=True)))
    return text, [*_account(columns, used, indices), *notes]
