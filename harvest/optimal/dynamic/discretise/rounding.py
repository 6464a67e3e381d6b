"""Rounding the corners of min, max and abs, on which Newton's method would go back and forth for ever.

Within a width w of zero, |d| becomes w(3 + 6s² − s⁴)/8 with s = d/w: the even quartic that meets it with two
continuous derivatives. min and max follow from (a + b ∓ |a − b|)/2.
"""

from __future__ import annotations

from typing import Any

import casadi as ca

from harvest.model.equations import column
from harvest.model.graph import rewritten


def rounded(expressions: Any, variables: Any, typical: Any, ranges: Any) -> tuple[Any, Any, Any]:
    """The expressions with |d| as a quartic near zero, each corner's d over its range, and its width."""
    gaps, widths = [], []

    def rule(op: int, parts: list[Any]) -> Any:
        if op not in (ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS):
            return None
        gap = parts[0] if op == ca.OP_FABS else parts[0] - parts[1]
        reach = ca.substitute(ca.mtimes(ca.fabs(ca.jacobian(gap, variables)), ranges), variables, typical)
        if reach.is_zero():
            return None
        gaps.append(gap / reach)
        widths.append(width := ca.SX.sym("width"))
        s = gaps[-1] / width
        bump = width * reach * (3 + 6 * s**2 - s**4) / 8
        if op == ca.OP_FABS:
            return ca.if_else(ca.fabs(s) < 1, bump, ca.fabs(gap))
        inside = (parts[0] + parts[1] + (bump if op == ca.OP_FMAX else -bump)) / 2
        return ca.if_else(ca.fabs(s) < 1, inside, ca.SX.binary(op, *parts))

    return rewritten(expressions, rule), column(gaps), column(widths)
