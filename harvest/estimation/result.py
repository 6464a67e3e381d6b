"""What a fit returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from harvest.case.access import with_fit
from harvest.case.case import Case
from harvest.case.text.source import Toml
from harvest.errors import Failure
from harvest.model import Array
from harvest.results import Record, Result


@dataclass(frozen=True)
class Estimate(Record):
    """A value with its 95% profile limits, which are None where the data set none."""

    value: float
    low: float | None = None
    high: float | None = None
    attained: bool = True  # False where the fit improves without end, and `value` is only where it stopped
    profiled: bool = True  # False where the limits are None because they could not be found


@dataclass(frozen=True)
class StockStatus(Record):
    """At the end of the data. F is the last period's catch over its stock, and F_MSY is MSY over B_MSY."""

    biomass: float
    b_msy: Estimate | None = None
    b_over_b_msy: Estimate | None = None
    f_over_f_msy: Estimate | None = None
    msy: Estimate | None = None  # its part of the total, where there are several stocks


@dataclass(frozen=True)
class CatchOption(Record):
    """A catch in the next period. The risks are shares of the draws."""

    stock: str
    basis: str
    catch: float
    biomass: float | None  # at the period's end; None if the fitted stock cannot give the catch
    impossible: float  # that the stock cannot give it, which counts towards every other risk
    decline: float  # that the stock ends lower than it starts
    overfishing: float | None = None  # F above F_MSY
    below_b_msy: float | None = None
    below_half_b_msy: float | None = None


@dataclass(frozen=True)
class Diagnostic(Record):
    """One line of the checklist. It is a finding about the model, and does not change the status."""

    test: str
    subject: str  # a series or a stock
    value: float | None
    wanted: str
    passed: bool | None  # None where there are too few data, or the test could not fail


@dataclass(frozen=True)
class Optimum(Record):
    """Another local optimum."""

    nll: float  # with the priors' penalty
    values: Mapping[str, float]


class Curve(NamedTuple):
    """For a figure: the fit's own values, and the middle 95% of the draws'."""

    x: Array
    y: Array
    low: Array | None = None
    high: Array | None = None


class Observed(NamedTuple):
    """One series, by observation."""

    value: Array
    expected: Curve
    residuals: Array  # standardised


@dataclass(frozen=True, kw_only=True)
class FitResult(Result):
    estimates: Mapping[str, Estimate] = field(default_factory=dict)
    sigma: Mapping[str, float] = field(default_factory=dict)  # by series
    nll: float | None = None  # with its constants, and without the priors
    penalty: float = 0.0  # of the priors: half the sum of their squared residuals
    identified: bool | None = None
    unknown: tuple[str, ...] = ()  # the quantities whose profiles do not close
    remedies: tuple[str, ...] = ()  # what would help
    msy: Estimate | None = None
    stocks: Mapping[str, StockStatus] = field(default_factory=dict)
    optimal_effort: Mapping[str, Estimate] = field(default_factory=dict)  # the static optimum
    golden_rule_effort: Mapping[str, Estimate] = field(default_factory=dict)  # at rest, with discounting
    catch_options: tuple[CatchOption, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()
    correlations: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # of the draws' ranks
    other_optima: tuple[Optimum, ...] = ()
    start: float | None = None  # the time of the first row
    end: float | None = None  # the time of `state`
    state: Mapping[str, float] = field(default_factory=dict)
    efforts: Mapping[str, float] = field(default_factory=dict)  # those of the last period
    observations: int = 0
    draws: int = 0
    _fitted: Case | None = field(default=None, repr=False, compare=False)
    _inherited: str = ""  # why what runs on the fitted case is not verified
    _cautions: tuple[str, ...] = ()  # the notes on the data and the settings, which open the report
    _initial: Mapping[str, float] = field(default_factory=dict, repr=False)  # the state at `start`
    _tables: tuple[Toml, ...] = field(default=(), repr=False, compare=False)  # the data
    _draws: Mapping[str, Array] = field(default_factory=dict, repr=False, compare=False)
    _series: Mapping[str, Observed] = field(default_factory=dict, repr=False, compare=False)
    # By what they are (biomass, status, pressure, growth, profile, refit), and then by name.
    _curves: Mapping[str, Mapping[str, Curve]] = field(default_factory=dict, repr=False, compare=False)

    @property
    def case(self) -> Case:
        """An ordinary case with the fitted values, which starts from the last estimated state."""
        if self._fitted is None:
            raise Failure(f"The fit failed. {self.message}")
        return with_fit(self._fitted, self)
