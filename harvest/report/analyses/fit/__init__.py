"""A fit: the stock's status, the catch options and the optimal effort, and what the data cannot tell."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from harvest.case.access import spec_of
from harvest.report.analyses.fit import figures
from harvest.report.shared.document import Block, Bullets, Cell, Finding, Paragraph, Section, Table
from harvest.report.shared.units import label, unit
from harvest.report.shared.words import assignments, count, joined, listing, number, percent

if TYPE_CHECKING:
    from harvest.estimation.result import CatchOption, Estimate, FitResult, StockStatus
    from harvest.study.run import Results

_TOLD = ("the last catch", "fishing at F_MSY", "the optimal effort")  # the options that the opening names
_SAME = 1e-4  # two efforts, as a share


def _span(found: Estimate, digits: int = 3, measure: str = "") -> str:
    """ "19.5 t (15.1 to 21.3)"."""
    low, high = (None if end is None else number(end, digits) for end in (found.low, found.high))
    limits = (
        f"{low} to {high}"
        if low and high
        else f"at least {low}"
        if low
        else f"at most {high}"
        if high
        else ""
    )
    limits = limits or ("the data set no limits" if found.profiled else "no interval was found")
    if not found.attained:
        return f"unknown ({limits})"
    return f"{joined(number(found.value, digits), measure)} ({limits})"


def _side(found: Estimate, below: str, above: str) -> str:
    """What the whole interval shows, and no more."""
    return below if found.high is not None and found.high < 1 else above if (found.low or 0) > 1 else ""


def _status(result: FitResult, name: str, stock: StockStatus) -> str:
    who = "the stock" if len(result.stocks) == 1 else label(result._case, name)
    if not stock.b_over_b_msy:
        return f"{who} is {joined(number(stock.biomass), unit(result._case, name))}"
    ratios = {"B/B_MSY": stock.b_over_b_msy, "F/F_MSY": stock.f_over_f_msy}
    said = " and ".join(
        f"{ratio} = {_span(each, 2 + (each.value > 0.95))}" for ratio, each in ratios.items() if each
    )
    return f"{who} has {said}".replace("= unknown", "unknown")


def _verdict(stock: StockStatus) -> str:
    if not stock.b_over_b_msy:
        return ""
    sides = [_side(stock.b_over_b_msy, "it is below B_MSY", "it is above B_MSY")]
    if stock.f_over_f_msy:
        sides.append(_side(stock.f_over_f_msy, "fishing is below F_MSY", "fishing is above F_MSY"))
    return (
        f"Over the whole 95% interval{'s' * all(sides[-2:])}, {listing(filter(None, sides))}."
        if any(sides)
        else ""
    )


def _estimates(result: FitResult) -> str:
    found = [
        f"{name} = {_span(each)}".replace("= unknown", "is unknown")
        for name, each in result.estimates.items()
    ]
    return f"From {count(result.observations, 'observation')}, with 95% limits: {listing(found)}."


def _has_best(result: FitResult) -> bool:
    return all(each.attained for each in result.estimates.values())


def summary(result: FitResult) -> list[str]:
    if not _has_best(result):
        loose = listing(name for name, each in result.estimates.items() if not each.attained)
        return [f"The data give no best value of {loose}, so they support no advice.", _estimates(result)]
    if not result.stocks:
        return [_estimates(result), f"In {result.end:g} the fitted state is {assignments(result.state)}."]
    status = listing(_status(result, name, stock) for name, stock in result.stocks.items())
    measure = unit(result._case, next(iter(result.stocks))) if len(result.stocks) == 1 else ""
    msy = (
        f"{'Total ' * (len(result.stocks) > 1)}MSY is {_span(result.msy, 4, measure)}." if result.msy else ""
    )
    sure = len(result.stocks) == 1 and result.status == "verified"
    verdict = _verdict(next(iter(result.stocks.values()))) if sure else ""
    return [joined(f"At the end of the data, in {result.end:g}, {status}.", verdict, msy), _estimates(result)]


def _chance(share: float) -> str:
    return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else percent(round(share, 2))


def _option(same: list[CatchOption], first: bool) -> str:
    """The first says what its numbers are."""
    option = same[0]
    risks = {"overfishing": option.overfishing, "ending the period below B_MSY": option.below_b_msy}
    known = {what: share for what, share in risks.items() if share is not None} or {"a fall": option.decline}
    said = " and ".join(_chance(share) + f" of {what}" * first for what, share in known.items())
    subject = f"{number(option.catch, 3)} ({', or '.join(each.basis for each in same)})"
    return f"a catch of {subject} runs a risk of {said}" if first else f"{subject}, {said}"


def _options(result: FitResult) -> Iterator[str]:
    for name in result.stocks:
        groups: dict[str, list[CatchOption]] = {}
        for each in (each for each in result.catch_options if each.stock == name and each.basis in _TOLD):
            groups.setdefault(number(each.catch, 3), []).append(each)
        if groups:
            told = "; ".join(_option(same, not k) for k, same in enumerate(groups.values()))
            whose = f", for {label(result._case, name)}" * (len(result.stocks) > 1)
            yield f"In {result.end:g}{whose}, {told}."


def _efforts(result: FitResult, found: Mapping[str, Estimate]) -> str:
    efforts, said = spec_of(result.case).efforts, []
    for name, each in found.items():
        bound = not each.profiled and each.value in (efforts[name].min, efforts[name].max)
        text = _span(each, 3, unit(result._case, name))
        said.append(f"{name} = {text.replace('(no', '(its bound; no') if bound else text}")
    return listing(said)


def _agree(efforts: Mapping[str, float], found: Mapping[str, Estimate]) -> bool:
    return all(abs(efforts[name] - each.value) <= _SAME * abs(each.value) for name, each in found.items())


def _optimum(result: FitResult, results: Results | None = None) -> str:
    if not result.optimal_effort:
        return ""
    static = results and results._solved("static")
    if static and not _agree(static.efforts, result.optimal_effort):  # its fuller search has the last word
        return ""
    now = assignments({name: result.efforts[name] for name in result.optimal_effort}, 3)
    best = _efforts(result, result.optimal_effort)
    text = f"The effort found to sustain the most profit is {best}, against {now} lately."
    run = results and results._solved("dynamic") and results.dynamic.long_run  # type: ignore[union-attr]
    golden = result.golden_rule_effort
    # A rest point of the conditions is the long run only if the optimal policy goes there.
    if run and golden and _agree(run.efforts, golden):
        text += f" With discounting, the long run's is {_efforts(result, golden)}."
    return text


def _checklist(result: FitResult) -> str:
    several = len(result.sigma) > 1 or len(result.stocks) > 1
    tried = [line for line in result.diagnostics if line.passed is not None]
    missed = [line.test + f" ({line.subject})" * several for line in tried if not line.passed]
    if missed:
        return f"Of {count(len(tried), 'test')} of the model, it fails {len(missed)}: {listing(missed)}."
    return f"The model passes all {count(len(tried), 'test')}." if len(tried) > 1 else ""


def _rivals(result: FitResult) -> str:
    best = (result.nll or 0.0) + result.penalty
    return " ".join(
        f"Another optimum has {assignments(each.values, 3)}, and a log-likelihood lower by "
        f"{number(each.nll - best, 3)}."
        for each in result.other_optima[:2]
    )


def leading(results: Results) -> list[Finding]:
    result = results["fit"]
    doubt = "Unverified. " * (result.status != "verified")
    advice = [*(("Catch", text) for text in _options(result)), ("Effort", _optimum(result, results))]
    return [
        ("Would help", joined(*result.remedies)),
        *((label, text and doubt + text) for label, text in advice),
        (
            "Estimates",
            joined(_estimates(result) if result.stocks or not _has_best(result) else "", _rivals(result)),
        ),
        ("Checklist", _checklist(result)),
        ("Data", joined(*result._cautions)),
    ]


def evidence(result: FitResult) -> str:
    return (
        "The fit is the best that its starts found, and its intervals allow only for errors of observation."
    )


def _rows(result: FitResult) -> list[list[Cell]]:
    named: dict[str, Estimate | None] = {**result.estimates, "MSY": result.msy}
    for name, stock in result.stocks.items():
        of = f" of {name}" * (len(result.stocks) > 1)
        own = {
            "MSY": stock.msy,
            "B_MSY": stock.b_msy,
            "B/B_MSY": stock.b_over_b_msy,
            "F/F_MSY": stock.f_over_f_msy,
        }
        named |= {word + of: each for word, each in own.items() if each}
    named |= {f"Optimal constant {name}": each for name, each in result.optimal_effort.items()}
    named |= {f"Golden rule's {name}": each for name, each in result.golden_rule_effort.items()}
    rows: list[list[Cell]] = []
    for name, each in ((name, each) for name, each in {**named, **result.estimates}.items() if each):
        lacking = [side for side, end in (("lower", each.low), ("upper", each.high)) if end is None]
        remark = (
            f"no {' or '.join(lacking)} limit" + ("" if each.profiled else " was found") if lacking else ""
        )
        rows.append(
            [
                name,
                each.value if each.attained else None,
                each.low,
                each.high,
                "no best value; " * (not each.attained) + remark,
            ]
        )
    return rows + [[f"σ of {name}", sigma, None, None, ""] for name, sigma in result.sigma.items()]


def _options_table(result: FitResult) -> list[Block]:
    if not (options := result.catch_options):
        return []
    risks = {"decline": "P(stock falls)", "overfishing": "P(F > F_MSY)", "below_b_msy": "P(B < B_MSY)"}
    risks |= {"below_half_b_msy": "P(B < ½ B_MSY)", "impossible": "P(cannot be taken)"}
    risks = {key: text for key, text in risks.items() if getattr(options[0], key) is not None}
    several = len(result.stocks) > 1
    rows: list[list[Cell]] = [
        [
            *[each.stock] * several,
            each.basis,
            each.catch,
            each.biomass,
            *(round(getattr(each, key), 2) for key in risks),
        ]
        for each in options
    ]
    caption = f"Catch options for {result.end:g}. The risks are shares of {count(result.draws, 'draw')}."
    columns = [*["Stock"] * several, "Basis", "Catch", "Stock at its end", *risks.values()]
    return [Table("options", caption, columns, rows, 3)]


def _statement(result: FitResult) -> Bullets:
    """What was fitted to what."""
    table, items = spec_of(result._case).fit, []
    assert table
    for name, series in table.series.items():
        when = {0.0: "at the start of", 1.0: "at the end of", "mean": "on average over"}.get(series.timing)
        when = when or f"{percent(float(series.timing))} through"
        items.append(
            f"{name} measures {series.equals.text} {when} its interval, with a {series.error} error."
        )
    items += [f"{effort} takes the catches in {column}." for effort, column in table.catches.items()]
    items += [f"{effort} is as given in {column}." for effort, column in table.efforts.items()]
    for name, law in table.priors.items():
        keys = {key: value for key, value in law if isinstance(value, float)}
        items.append(f"{name} has a {law.distribution} prior with {assignments(keys)}.")
    return Bullets(
        items + [f"{name} lies from {number(a)} to {number(b)}." for name, (a, b) in table.limits.items()]
    )


def section(result: FitResult) -> Section:
    checklist: list[list[Cell]] = [
        [
            line.test,
            line.subject,
            line.value,
            line.wanted,
            {True: "met", False: "not met", None: "not tested"}[line.passed],
        ]
        for line in result.diagnostics
    ]
    observed: list[list[Cell]] = [
        [name, *map(float, row)]
        for name, each in result._series.items()
        for row in zip(each.expected.x, each.value, each.expected.y, each.residuals, strict=True)
    ]
    history: list[list[Cell]] = [
        [quantity, name, *(None if part is None else float(part[k]) for part in curve)]
        for kind, quantity in (("biomass", "B"), ("status", "B/B_MSY"), ("pressure", "F/F_MSY"))
        for name, curve in result._curves.get(kind, {}).items()
        for k in range(len(curve.x))
    ]
    likelihood = f"The negative log-likelihood is {number(result.nll, 8)}"
    likelihood += f", and the priors add {number(result.penalty)}." if result.penalty else "."
    names = list(result.correlations)
    correlations: list[list[Cell]] = [[name, *row.values()] for name, row in result.correlations.items()]
    help_: list[Block] = [Paragraph("What would help:"), Bullets(result.remedies)] if result.remedies else []
    blocks: list[Block] = [
        *help_,
        *figures.status(result),
        *_options_table(result),
        Table(
            "estimates",
            "Estimates, with 95% profile limits.",
            ("Quantity", "Estimate", "Low", "High", "Remark"),
            _rows(result),
            5,
        ),
        Paragraph(joined(likelihood, _rivals(result)), "note"),
        _statement(result),
        *figures.fits(result),
        Table(
            "checklist",
            "Tests of the model. They are findings, and do not change the status.",
            ("Test", "Of", "Value", "Wanted", "Outcome"),
            checklist,
            3,
        ),
        *figures.production(result),
        *figures.profiles(result),
        *figures.refits(result),
        *[
            Table(
                "correlations",
                "Rank correlations of the draws.",
                ["Estimate", *names],
                correlations,
                3,
                "folded",
            )
        ]
        * (len(names) > 1),
        Table(
            "series",
            "Each observation.",
            ("Series", "Time", "Observed", "Fitted", "Residual"),
            observed,
            show="file",
        ),
        Table(
            "history",
            "The fitted past.",
            ("Quantity", "Of", "Time", "Estimate", "2.5%", "97.5%"),
            history,
            show="file",
        ),
    ]
    return Section("The fit", blocks)
