"""The static problem: maximise π(x, u) over the efforts u in D, with f(x, u) = 0 and x stable."""

from harvest.optimal.static.analysis import static

__all__ = ["static"]
