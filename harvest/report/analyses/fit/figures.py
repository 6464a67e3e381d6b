"""The usual plots of a fit."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from harvest.report.shared import style
from harvest.report.shared.document import Figure

if TYPE_CHECKING:
    from harvest.estimation.result import Curve, FitResult

_MOST_ROWS, _MOST_PROFILES, _ACROSS = 4, 12, 4
_LEVEL = 1.920729
_BAND = "The band holds the middle 95% of the draws."
_KOBE = ((0, 0, style.YELLOW), (1, 0, style.GREEN), (0, 1, style.RED), (1, 1, style.ORANGE))


def _band(axes: Any, curve: Curve, colour: str = style.BLUE) -> None:
    if curve.low is not None:
        axes.fill_between(curve.x, curve.low, curve.high, color=colour, alpha=0.18, lw=0)
    axes.plot(curve.x, curve.y, color=colour)
    _years(axes)
    if curve.high is not None and curve.y.min() >= 0:  # a few wild draws must not flatten the fit
        axes.set_ylim(0, 1.05 * min(np.nanmax(curve.high), 3 * curve.y.max()))


def _years(axes: Any) -> None:
    """Without a thousands mark."""
    axes.locator_params(axis="x", nbins=4, integer=True, steps=[1, 2, 5, 10])
    axes.xaxis.set_major_formatter(lambda value, _: f"{value:g}")


def _grid(figure: Any, rows: int, columns: int) -> Any:
    return figure.subplots(rows, columns, squeeze=False)


def _kobe(axes: Any, status: Curve, pressure: Curve, last: Any) -> None:
    across = np.interp(pressure.x, status.x, status.y)
    ratios = last.b_over_b_msy, last.f_over_f_msy
    ends = [
        max(2.0, 1.08 * values.max(), 1.05 * min(each.high or 0, 2 * values.max()))
        for values, each in zip((across, pressure.y), ratios, strict=True)
    ]
    for right, top, colour in _KOBE:
        axes.fill_between(
            [right, ends[0] if right else 1], top, ends[1] if top else 1, color=colour, alpha=0.2, lw=0
        )
    axes.plot(across, pressure.y, ".-", color=style.INK, lw=0.7, ms=3)
    axes.plot(across[0], pressure.y[0], "s", color="white", mec=style.INK, ms=5, label="First")
    x, y = ratios
    axes.plot(
        [x.low or 0, x.high or ends[0]],
        [y.value] * 2,
        [x.value] * 2,
        [y.low or 0, y.high or ends[1]],
        color=style.BLUE,
        lw=1,
    )
    axes.plot(x.value, y.value, "o", color=style.BLUE, mec="white", ms=7, label="Latest, with 95% limits")
    axes.set(xlim=(0, ends[0]), ylim=(0, ends[1]), xlabel="B/B_MSY", ylabel="F/F_MSY")
    axes.grid(False)


def status(result: FitResult) -> list[Figure]:
    ratios, pressures = (result._curves.get(kind, {}) for kind in ("status", "pressure"))
    names = [name for name in ratios if name in pressures and result.stocks[name].f_over_f_msy][:_MOST_ROWS]

    def draw(figure: Any) -> None:
        for (left, middle, right), name in zip(_grid(figure, len(names), 3), names, strict=True):
            of = f" of {name}" * (len(result.stocks) > 1)
            for axes, curve, title, colour in (
                (left, ratios[name], "B/B_MSY", style.BLUE),
                (middle, pressures[name], "F/F_MSY", style.RED),
            ):
                _band(axes, curve, colour)
                axes.axhline(1, color=style.GREY, ls="--", lw=1)
                axes.set_ylim(0, max(axes.get_ylim()[1], 1.1))
                axes.set_title(style.wrap(title + of))
            _kobe(right, ratios[name], pressures[name], result.stocks[name])
            right.set_title("Kobe plot")
        style.legend(figure)

    caption = f"The stock and the fishing pressure against those of MSY. {_BAND}"
    return [Figure("status", caption, draw, 0.6 + 2.4 * len(names))] if names else []


def fits(result: FitResult) -> list[Figure]:
    shown = list(result._series.items())[: 2 * _MOST_ROWS]

    def draw(figure: Any) -> None:
        for (left, right), (name, each) in zip(_grid(figure, len(shown), 2), shown, strict=True):
            _band(left, each.expected)
            left.plot(each.expected.x, each.value, "o", color=style.INK, ms=3.5)
            left.set_ylim(
                min(left.get_ylim()[0], 1.05 * each.value.min()),
                max(left.get_ylim()[1], 1.05 * each.value.max()),
            )
            left.set_title(style.wrap(name, 44))
            right.axhline(0, color=style.GREY, lw=1)
            right.vlines(each.expected.x, 0, each.residuals, color=style.GREY, lw=0.8)
            right.plot(each.expected.x, each.residuals, "o", color=style.INK, ms=3.5)
            right.set_title("Residuals, over their standard deviation")
            _years(right)

    caption = "The observations and the fitted model." + f" {_BAND}" * bool(result.draws)
    return [Figure("series", caption, draw, 0.6 + 2.0 * len(shown))]


def production(result: FitResult) -> list[Figure]:
    if not result._curves["growth"]:
        return []
    ((name, curve),) = result._curves["growth"].items()
    caught, reference = result._curves["catch"][name], result.stocks[name].b_msy

    def draw(figure: Any) -> None:
        axes = figure.subplots()
        assert reference and result.msy
        axes.plot(curve.x, curve.y, color=style.BLUE, label="Sustainable catch")
        axes.plot(caught.x, caught.y, ".-", color=style.GREY, lw=0.7, label="Each period's catch")
        axes.plot(caught.x[-1], caught.y[-1], "o", color=style.INK, label="The last")
        axes.plot(reference.value, result.msy.value, "D", color=style.GREEN, label="MSY")
        axes.set(xlabel=style.axis(result._case, name), ylabel="Catch", xlim=(0, None), ylim=(0, None))
        style.legend(figure)

    return [Figure("production", "The production curve, with the catches that were taken.", draw, 3.2)]


def profiles(result: FitResult) -> list[Figure]:
    curves = result._curves["profile"]
    names = sorted(
        sorted(curves, key=lambda name: name in result.estimates and name not in result.unknown)[
            :_MOST_PROFILES
        ],
        key=list(curves).index,
    )
    rows = math.ceil(len(names) / _ACROSS)

    def draw(figure: Any) -> None:
        from scipy.interpolate import PchipInterpolator

        grid = _grid(figure, rows, math.ceil(len(names) / rows)).ravel()
        for axes, name in zip(grid, names, strict=False):
            (x, kept), positive = np.unique(curves[name].x, return_index=True), curves[name].x.min() > 0
            rise = curves[name].y[kept]
            along, root = (
                np.log(x) if positive else x,
                np.sqrt(rise) * np.sign(np.arange(len(x)) - rise.argmin()),
            )
            fine = np.union1d(along, np.linspace(along[0], along[-1], 100))
            colour = style.RED if name in result.unknown else style.BLUE
            if len(x) > 1:
                axes.plot(
                    np.exp(fine) if positive else fine,
                    PchipInterpolator(along, root)(fine) ** 2,
                    color=colour,
                )
            axes.axhline(_LEVEL, color=style.GREY, ls="--", lw=1)
            axes.set(ylim=(0, 1.25 * _LEVEL), title=style.wrap(name, 22))
            if positive and x[-1] > 100 * x[0]:
                axes.set_xscale("log")
            axes.locator_params(axis="x", **{"numticks" if axes.get_xscale() == "log" else "nbins": 3})
        for axes in grid[len(names) :]:
            axes.remove()

    caption = (
        "Profiles: the rise in the negative log-likelihood. The 95% interval lies under the dashed line."
    )
    return [
        Figure(
            "profiles", caption + " A red one does not close." * bool(result.unknown), draw, 0.3 + 1.6 * rows
        )
    ]


def refits(result: FitResult) -> list[Figure]:
    whole, peels = list(result._curves["biomass"].items())[:_MOST_ROWS], result._curves["refit"]

    def draw(figure: Any) -> None:
        for s, (axes, (name, curve)) in enumerate(zip(style.row(figure, len(whole)), whole, strict=True)):
            _band(axes, curve, style.INK)
            for k, (end, peel) in enumerate(peels.items()):
                axes.plot(peel.x, peel.y[s], color=style.colour(k), lw=1.1, label=f"To {end}")
                axes.plot(peel.x[-1], peel.y[s, -1], "o", color=style.colour(k), ms=4)
            axes.set_title(style.axis(result._case, name))
        style.legend(figure, columns=5)

    return [
        Figure(
            "refits", "The fit to all the data, in black, and refits without their last periods.", draw, 3.0
        )
    ]
