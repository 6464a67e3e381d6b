"""What every analysis returns: an immutable record with a status and the checks behind it."""

from __future__ import annotations

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Concatenate, Literal, NoReturn, ParamSpec, TypedDict, TypeVar

from harvest.errors import Failure
from harvest.threads import exclusive

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from harvest.case.case import Case

Status = Literal["verified", "unverified", "failed"]
Json = dict[str, Any]  # an object of plain data, as `--json` prints it
Kind = Literal[
    "continuous", "discrete", "delay"
]  # of time; "delay" is continuous, since a map's lags are states

_MODELS = {"discrete": "models in discrete time", "delay": "models with delays"}
THRESHOLDS = (
    "A formula has an if, a floor or a mod of a state or an effort, and the checks assume that nothing jumps "
    "there. If nothing does, write it with min or max."
)
_ADDED = re.compile(r"[^\s()]+\(t-\d+\)")


def added_name(name: str, periods: int) -> str:
    """Of the state that holds a map's `name` as it was some periods ago."""
    return f"{name}(t-{periods})" if periods else name


def is_added(name: object) -> bool:
    """Whether it names such a state, which users are not shown."""
    return isinstance(name, str) and name.endswith(")") and bool(_ADDED.fullmatch(name))


class FrozenDict(dict[str, Any]):
    """A dict that refuses change. Unlike a mapping proxy it pickles, and passes for a dict in pandas."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("results cannot be changed")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return FrozenDict({key: _frozen(item) for key, item in value.items()})
    if isinstance(value, list):
        return tuple(_frozen(item) for item in value)
    if hasattr(value, "setflags"):
        if value.ndim == 0:
            return value.item()
        value = value.view()
        value.setflags(write=False)
    return value


def to_json(value: Any) -> Any:
    """Plain data for strict JSON: a complex number is [real, imaginary], and what is not finite is null."""
    if isinstance(value, Record):
        return value.to_dict()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: to_json(item) for key, item in value.items() if not is_added(key)}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value if not is_added(item)]
    if isinstance(value, complex):
        return [to_json(value.real), to_json(value.imag)]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value


@dataclass(frozen=True)
class Record:
    """A frozen dataclass whose lists, dicts and arrays are frozen too.

    Its JSON keys are its fields; one whose name starts with `_` is left out, and is free to change.
    """

    def __post_init__(self) -> None:
        for item in dataclasses.fields(self):
            object.__setattr__(self, item.name, _frozen(getattr(self, item.name)))

    def to_dict(self) -> Json:
        names = (item.name for item in dataclasses.fields(self) if not item.name.startswith("_"))
        return {name: to_json(getattr(self, name)) for name in names}


@dataclass(frozen=True)
class Check(Record):
    """One piece of evidence. It passes when the residual is within the tolerance, so NaN fails."""

    name: str
    residual: float
    tolerance: float
    passed: bool = field(init=False, default=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "passed", bool(self.residual <= self.tolerance))


class Verdict(TypedDict):
    status: Status
    message: str | None
    checks: tuple[Check, ...]


def verdict(checks: Iterable[Check], doubts: Iterable[str] = ()) -> Verdict:
    """The status that the evidence earns, to pass on as `SomeResult(**verdict(checks), ...)`.

    A doubt is a sentence that says why the answer is unverified whatever the checks show.
    """
    evidence, reasons = tuple(checks), list(doubts)
    missed = [f"{c.name} ({c.residual:.2g}, against {c.tolerance:.2g})" for c in evidence if not c.passed]
    if missed:
        reasons.append(f"Checks not passed: {'; '.join(missed)}.")
    if not evidence and not reasons:
        reasons.append("Nothing could be checked.")
    status: Status = "unverified" if reasons else "verified"
    return {"status": status, "message": " ".join(reasons) or None, "checks": evidence}


class Presented:
    """What one result, and a run's results together, can show of themselves."""

    # Set by `harvest/__init__.py`, so that no analysis has to import the report layer.
    _presenter: ClassVar[Callable[[], Any]]

    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables, by name. Those of a whole run are named as their CSV files are."""
        return Presented._presenter().tables(self)

    def plot(self) -> Figure:
        """The main figure; of a whole run, the one that opens the report."""
        return Presented._presenter().plot(self)

    def _repr_html_(self) -> str:
        return Presented._presenter().notebook_html(self)


@dataclass(frozen=True, kw_only=True)
class Result(Record, Presented):
    """The outcome of one analysis. A subclass gives every field a default, which a failed result keeps."""

    status: Status
    message: str | None = None  # why it is not verified
    checks: tuple[Check, ...] = ()
    notes: tuple[str, ...] = ()  # what a reader should know, verified or not
    _case: Case = field(repr=False, compare=False)

    @property
    def _applies(self) -> bool:
        """False if the method does not fit the case. Nothing is then claimed, and nothing is in doubt."""
        return True


_R = TypeVar("_R", bound=Result)
_P = ParamSpec("_P")


def unsupported(name: str, kind: Kind) -> Failure:
    """What to raise where an analysis, or a part of one, has no method for this kind of model."""
    return Failure(f"The {name.replace('_', ' ')} analysis does not support {_MODELS[kind]}.")


def without_noise(kind: Kind) -> str:
    return (
        "This is for the model without noise" + ", with each shock at its mean" * (kind == "discrete") + "."
    )


def analysis(
    result: type[_R],
    *,
    kinds: tuple[Kind, ...] = (),
    thresholds: bool = False,
    fitted: bool = True,
    noise: bool = False,
) -> Callable[[Callable[Concatenate[Case, _P], _R]], Callable[Concatenate[Case, _P], _R]]:
    """Mark a function from a case to a result: it runs in its turn, and a `Failure` gives a failed one.

    It supports ordinary differential equations, and the other `kinds` that it names. Unless its checks allow
    for `thresholds` in the states and efforts, it verifies nothing of a model that has some. Unless it
    allows for `noise`, it says that it leaves that out.
    Where the case has a [fit], it is given the `fitted` case, and shares any doubt about that.
    """
    name = re.sub("(?<=.)(?=[A-Z])", " ", result.__name__.removesuffix("Result")).lower()

    def decorate(function: Callable[Concatenate[Case, _P], _R]) -> Callable[Concatenate[Case, _P], _R]:
        @functools.wraps(function)
        def run(case: Case, /, *args: _P.args, **kwargs: _P.kwargs) -> _R:
            kind, jumps = case._traits
            try:
                if kind not in ("continuous", *kinds):
                    raise unsupported(name, kind)
                with exclusive():
                    case = case._fitted() if fitted else case
                    found = function(case, *args, **kwargs)
            except Failure as failure:
                return result(status="failed", message=str(failure), _case=case)
            if case._noisy and not noise and without_noise(kind) not in found.notes:
                found = dataclasses.replace(found, notes=(*found.notes, without_noise(kind)))
            doubt = THRESHOLDS if jumps and not thresholds else case._doubt
            if doubt and found.status == "verified" and found._applies:
                return dataclasses.replace(found, status="unverified", message=doubt)
            return found

        vars(run)["kinds"] = kinds
        return run

    return decorate
