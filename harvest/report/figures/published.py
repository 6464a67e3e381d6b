"""How far each printed value is from the recomputed one, in units of its tolerance."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from harvest.report import style
from harvest.report.document import Figure

if TYPE_CHECKING:
    from harvest.published.result import PublishedResult

_LOOKS = {"agrees": ("o", style.GREEN), "explained": ("D", style.ORANGE), "differs": ("X", style.RED)}
_ROWS = 30
_FLOOR = 0.01


def misfit_figure(result: PublishedResult) -> list[Figure]:
    misfits = [
        (row, abs(row.difference) / row.tolerance)
        for row in result.rows
        if row.difference is not None and row.tolerance
    ]
    shown = misfits if len(misfits) <= _ROWS else sorted(misfits, key=lambda item: -item[1])[:_ROWS]
    if not shown:
        return []

    def draw(figure: Any) -> None:
        axes = figure.subplots()
        axes.set_xscale("log")
        axes.axvspan(_FLOOR / 2, 1, color="#d9f0e8", linewidth=0, label="Within tolerance", zorder=0)
        for verdict, (marker, colour) in _LOOKS.items():
            points = [(max(size, _FLOOR), i) for i, (row, size) in enumerate(shown) if row.verdict == verdict]
            if points:
                axes.plot(*zip(*points, strict=True), marker, color=colour, ms=6, label=verdict.title())
        labels = [style.wrap(row.label, 200) for row, _ in shown]
        axes.set_yticks(range(len(shown)), [text if len(text) <= 48 else text[:47] + "…" for text in labels])
        axes.set(ylim=(len(shown) - 0.4, -0.6), xlim=(_FLOOR / 2, 3 * max(10, *(size for _, size in shown))))
        axes.set_xlabel("Difference, in tolerances")
        axes.minorticks_off()
        axes.locator_params(axis="x", numticks=5)
        style.legend(figure)

    caption = "How far each printed value is from the recomputed one."
    caption += f" The {_ROWS} furthest are shown." if len(misfits) > _ROWS else ""
    return [Figure("misfit", caption, draw, 1.1 + 0.2 * len(shown))]
