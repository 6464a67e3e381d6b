"""One look for every figure. The colours are Okabe and Ito's, which colour-blind readers can tell apart.

Importing this module does not import matplotlib. A `$` in a label is never read as mathematics, and tick
labels are rewritten afterwards, so a figure's `draw` need not think about either.
"""

from __future__ import annotations

import contextlib
import io
import itertools
import logging
import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from harvest.report.shared.document import Figure
from harvest.report.shared.units import axis_label
from harvest.report.shared.words import number, one_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Canvas

    from harvest.case.case import Case

Look = dict[str, Any]  # matplotlib's settings or keyword arguments

BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, YELLOW = "#CC79A7", "#56B4E9", "#F0E442"
INK, GREY, PALE = "#1f2933", "#7b8794", "#e4e7eb"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED, INK)
WIDTH = 7.2
_NAMED = 12  # characters in a warning

_STYLE: Look = {
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "font.size": 9.5,
    "text.parse_math": False,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.linewidth": 0.7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": PALE,
    "grid.linewidth": 0.6,
    **{f"{axis}tick.color": GREY for axis in "xy"},
    **{f"{axis}tick.labelcolor": INK for axis in "xy"},
    **{f"{axis}tick.labelsize": 8.5 for axis in "xy"},
    "lines.linewidth": 1.7,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "legend.columnspacing": 1.4,
    "legend.handlelength": 1.7,
    "legend.handletextpad": 0.5,
    "image.cmap": "cividis",
    "path.simplify_threshold": 0.2,
    "svg.fonttype": "none",
    "svg.hashsalt": "harvest",  # so that the same figure gives the same bytes
    "pdf.fonttype": 42,
}
_METADATA: dict[str, Look] = {
    "svg": {"Date": None, "Creator": None, "Format": None, "Type": None},
    "pdf": {"CreationDate": None},
    "png": {},
}


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def wrap(text: str, width: int = 28) -> str:
    """A label broken over at most three lines."""
    return textwrap.fill(one_line(text), width, max_lines=3, placeholder="…", break_on_hyphens=False)


def axis(case: Case, name: str, width: int = 40) -> str:
    """The label of an axis for a state, an effort or a parameter."""
    return wrap(axis_label(case, name), width)


def row(figure: Canvas, count: int, **sharing: Any) -> list[Any]:
    """Panels side by side, as a list even when there is one."""
    return list(figure.subplots(1, count, squeeze=False, **sharing)[0])


def parted(across: ArrayLike, values: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A curve with a gap wherever it leaps to another branch, since no equilibrium lies along the leap."""
    x, y = np.asarray(across, dtype=float), np.asarray(values, dtype=float)
    steps = np.nan_to_num(np.abs(np.diff(y)))
    beside = np.maximum(np.append(steps[1:], np.inf), np.append(np.inf, steps[:-1]))
    leaps = np.flatnonzero((steps > 6 * beside) & (steps > 0.02 * steps.sum())) + 1
    return np.insert(x, leaps, np.nan), np.insert(y, leaps, np.nan)


def thin(*series: ArrayLike, most: int = 1500) -> NDArray[np.intp]:
    """Indices of about `most` points for each of some long series, keeping their peaks and troughs."""
    columns = np.nan_to_num(np.atleast_2d(np.asarray(series, dtype=float)))
    length = columns.shape[1]
    if length <= most:
        return np.arange(length)
    edges = np.linspace(0, length, most // 2 + 1).astype(int)
    kept = [
        start + pick(columns[:, start:end], axis=1)
        for start, end in itertools.pairwise(edges)
        for pick in (np.argmin, np.argmax)
    ]
    return np.unique(np.concatenate([[0, length - 1], *kept]))


def legend(figure: Canvas, extra: Sequence[Any] = (), columns: int = 4) -> None:
    """One legend beneath the figure, where it hides nothing, for each distinct label on its axes."""
    handles = [handle for axes in figure.axes for handle in axes.get_legend_handles_labels()[0]]
    entries = {wrap(str(handle.get_label()), 44): handle for handle in [*handles, *extra]}
    if entries:
        widths = [7 + max(map(len, text.split("\n"))) for text in entries]  # in characters, with the key
        columns = len(entries) if sum(widths) <= 106 else max(1, min(columns, 106 // max(widths)))
        figure.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=columns)


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)
    import matplotlib.style
    from cycler import cycler

    style: Any = ["default", {**_STYLE, "axes.prop_cycle": cycler(color=COLOURS)}]
    with matplotlib.style.context(style), warnings.catch_warnings():
        # `missing_characters` gives one warning in place of one for each letter.
        warnings.filterwarnings("ignore", message="Glyph .* missing|Matplotlib currently does not support")
        yield


def _plain_ticks(axis: Any) -> None:
    from matplotlib import ticker

    def linear(value: float, _: object) -> str:
        low, high = sorted(axis.get_view_interval())
        size = max(abs(low), abs(high))
        digits = 4 + max(0, math.ceil(math.log10(size / (high - low)))) if high > low else 4
        if abs(value) <= 1e-9 * (high - low):
            return "0"
        for scale, suffix in ((1e9, "bn"), (1e6, "M")):
            if 2 * scale <= size < 2e12:
                return number(value / scale, digits) + suffix
        return number(value, digits)

    if isinstance(axis.get_major_formatter(), ticker.LogFormatter):
        axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: number(value)))
        low, high = sorted(axis.get_view_interval())
        narrow = low > 0 and high < 10 * low
        axis.set_minor_formatter(ticker.FuncFormatter(lambda value, _: number(value) if narrow else ""))
    elif type(axis.get_major_formatter()) is ticker.ScalarFormatter:
        axis.set_major_formatter(ticker.FuncFormatter(linear))


def render(block: Figure) -> Canvas:
    """Draw a figure. It is not registered with pyplot, so it needs no closing."""
    with _styled():
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure as Canvas
        from matplotlib.text import Text

        figure = Canvas(figsize=(WIDTH, block.height), layout="constrained")
        FigureCanvasAgg(figure)
        block.draw(figure)
        for axes in figure.axes:
            _plain_ticks(axes.xaxis)
            _plain_ticks(axes.yaxis)
        for text in figure.findobj(Text):
            text.set_text("\n".join(map(one_line, text.get_text().split("\n"))))
        return figure


def missing_characters(figure: Canvas) -> set[str]:
    """Those in its text that its font cannot draw."""
    with _styled():
        from matplotlib import font_manager
        from matplotlib.text import Text

        font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
        used = {character for text in figure.findobj(Text) for character in text.get_text()}
        return {c for c in used if not (c.isspace() or font.get_char_index(ord(c)))}


def lacking(characters: set[str]) -> str:
    named = " ".join(sorted(characters)[:_NAMED]) + " and more" * (len(characters) > _NAMED)
    return f"The figures' font lacks {named}: PDF and PNG show boxes, and SVG needs the reader's fonts."


def save(figure: Canvas, kind: str, dpi: int = 200) -> bytes:
    """The figure as svg, pdf or png, with no date in it."""
    file = io.BytesIO()
    with _styled():
        if engine := figure.get_layout_engine():
            # Laid out once here, since savefig would first draw the whole figure for that, in each format.
            engine.execute(figure)
            figure.set_layout_engine(None)
        dpi = min(dpi, 130) if kind == "svg" else dpi
        figure.savefig(file, format=kind, dpi=dpi, metadata=_METADATA[kind])
    return file.getvalue()
