"""The Newton step of the collocation NLP, by a Riccati recursion over the intervals.

Each interval's variables are w = (y₀, t₀, length, a, Y). Its linearised defects give Y from the rest, which
leaves a linear-quadratic control problem with the state (1, y₀, t₀, length) and the control (new length, a).
The recursion runs in current value, so an interval discounted to 1e-9 is solved as accurately as the first.
Its pivots are positive exactly when the reduced Hessian is (Rao, Wright and Rawlings, Journal of Optimization
Theory and Applications 99, 1998). The cost is linear in N.

With q = n + 3 states and r = 1 + terms controls, `expand` has the shape (N, size of w, q + r), `advance`
(N, q, q + r), and a condensed cost (N, q + r, q + r).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dposv

from harvest.model.batch import Array, Mask
from harvest.model.blocks import inverse


@dataclass(frozen=True)
class Layout:
    """What is fixed about the chain of intervals during one solve."""

    n: int
    share: Array  # of its segment, for each interval
    opens: Mask  # the first interval of a segment
    movable: Mask  # and that segment's end is a variable
    free: Mask  # (intervals, effort coefficients)
    decay: Array  # the discount factor from each interval's start to the next


class Riccati:
    def __init__(self, layout: Layout, defects: Array, jacobian: Array) -> None:
        self.layout = layout
        count, n, terms = len(defects), layout.n, layout.free.shape[1]
        self.q, outer = n + 3, n + 2 + terms
        self.inverse = inverse(jacobian[:, :, outer:])
        # From (state, control) to the change in w.
        self.expand = expand = np.zeros((count, jacobian.shape[2], self.q + 1 + terms))
        expand[:, : n + 1, 1 : n + 2] = np.eye(n + 1)
        expand[:, n + 1, n + 1] = -1.0 * (layout.opens & ~layout.movable)
        expand[:, n + 1, n + 2] = ~layout.opens
        expand[:, n + 1, n + 3] = layout.movable
        expand[:, n + 2 : outer, self.q + 1 :] = layout.free[:, :, None] * np.eye(terms)
        residual = jacobian[:, :, :outer] @ expand[:, :outer]
        residual[:, :, 0] = defects
        expand[:, outer:] = self.inverse @ -residual
        self.outer = outer
        # From (state, control) to the next state.
        self.advance = np.zeros((count, self.q, expand.shape[2]))
        self.advance[:, 0, 0] = 1.0
        self.advance[:, 1 : n + 1] = expand[:, -n:]
        self.advance[:, n + 1] = expand[:, n] + layout.share[:, None] * expand[:, n + 1]
        self.advance[:, n + 2] = expand[:, n + 1]

    def condense(self, hessian: Array, gradient: Array) -> Array:
        """The quadratic model in (state, control), with the linear term in the first row and column."""
        cost = self.expand.swapaxes(1, 2) @ (hessian @ self.expand)
        linear = (gradient[:, None] @ self.expand)[:, 0]
        cost[:, 0] += linear
        cost[:, :, 0] += linear
        unused = ~np.column_stack([self.layout.movable, self.layout.free])
        cost[:, self.q :, self.q :] += unused[:, :, None] * np.eye(unused.shape[1])
        return cost

    def solve(self, cost: Array) -> tuple[Array, Array] | None:
        """The step in w and the gradient of the cost to go in each last state; None if not convex."""
        q, count = self.q, len(cost)
        gains, futures = [], []
        future = np.zeros((q, q))
        for stage, advance, decay in zip(
            cost[::-1], self.advance[::-1], self.layout.decay[::-1], strict=True
        ):
            future = decay * future
            futures.append(future)
            total = stage + advance.T @ future @ advance
            _, gain, info = dposv(total[q:, q:], total[q:, :q])
            if info:
                return None
            gains.append(gain)
            future = total[:q, :q] - total[q:, :q].T @ gain
            future = 0.5 * (future + future.T)
            future[0, 0] = 0.0
        feedback = np.concatenate([np.broadcast_to(np.eye(q), (count, q, q)), -np.array(gains[::-1])], axis=1)
        states = [np.eye(q)[0]]
        for closed in self.advance @ feedback:
            states.append(closed @ states[-1])
        chain = np.array(states)[:, :, None]
        step = (self.expand @ (feedback @ chain[:-1]))[:, :, 0]
        return step, (np.array(futures[::-1]) @ chain[1:])[:, 1 : self.layout.n + 1, 0]

    def multipliers(self, model_gradient: Array, future: Array) -> Array:
        """The defects' multipliers, from the gradient of the quadratic model at the step."""
        pull = model_gradient[:, self.outer :].copy()
        pull[:, -self.layout.n :] += future
        return -(pull[:, None] @ self.inverse)[:, 0]

    def drift(self, defects: Array) -> Array:
        """The change in the states that would remove the defects; stiffness does not inflate it."""
        return (self.inverse @ defects[:, :, None])[:, :, 0]
