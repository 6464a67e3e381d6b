"""The discrete maximum principle in current value, where a late period counts as much as an early one.

Along a path the first state is given. The prices after its last period are zero, or else those of the cycle
that it is to join, less a pull towards that cycle's state, without which the last efforts could tie. Round a
cycle the states and prices come back to what they were; with one period, that is the golden rule. Each limit
gives min(ν, g) = 0, which makes Newton's method an active-set one (Hintermüller, Ito and Kunisch, SIAM J.
Optim. 13, 2002).
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from harvest.model.batch import Array, Mask
from harvest.optimal.dynamic.deadline import check_time
from harvest.optimal.periods.settings import CHECK, NEWTON
from harvest.optimal.periods.stage import Stage


class Conditions:
    """For `count` periods: from t = 0, or round a cycle that begins at the time `turn`."""

    def __init__(
        self, stage: Stage, count: int, *, turn: int | None = None, joins: Array | None = None
    ) -> None:
        self.stage, self.cyclic, self.joins = stage, turn is not None, joins
        self.q, self.equal = stage.rules(turn or 0, count)

    def _curvature(self, z: Array) -> Array:
        """The Hessian's entries. Those of an effort on its bound are not used, and may be infinite."""
        stage, held = self.stage, np.zeros(z.shape, dtype=bool)
        stage.parts(held)[1][:] = stage.parts(z)[1] == stage.low
        entries = stage.compiled.hessian(z, self.q)[0]
        return np.where(held[:, stage.compiled.pattern].any(axis=1) & ~np.isfinite(entries), 0.0, entries)

    def residuals(self, z: Array) -> tuple[Array, Array, Mask]:
        """Laid out like z; their sizes; and where a row is only that its own unknown is zero, or is given."""
        stage, gradient = self.stage, self.stage.compiled.gradient(z, self.q)[0]
        y, _, prices, multipliers = stage.parts(z)
        size, plain = 1 + np.abs(gradient), np.zeros(z.shape, dtype=bool)
        adjoint, _, dynamics, slack = stage.parts(gradient)
        given, _, spare, idle = stage.parts(plain)
        adjoint -= stage.growth * np.roll(prices, 1, axis=0)
        last = dynamics[-1].copy()
        dynamics -= np.roll(y, -1, axis=0)
        idle[:] = ~self.equal & (multipliers <= slack)
        if stage.sticky:
            idle[:, : stage.m] &= slack[:, : stage.m] > 0
        slack[idle] = multipliers[idle]
        shares, gaps, aside = stage.corners(z), stage.corners(gradient), stage.corners(plain)
        aside[:] = np.abs(shares - gaps - 0.5) >= 0.5
        gaps[aside] = (shares - (shares - gaps > 0.5))[aside]
        size[:, stage.n : stage.n + stage.m] = 1 + np.abs(prices).max(axis=1, keepdims=True)
        if not self.cyclic:
            given[0], spare[-1], adjoint[0], dynamics[-1] = True, self.joins is None, 0.0, prices[-1]
        if (cycle := self.joins) is not None:
            before, after = (stage.parts(cycle[(len(z) + k) % len(cycle)]) for k in (-1, 0))
            dynamics[-1] += last - after[0] - before[2]
        return gradient, size, plain

    def error(self, z: Array) -> float:
        residual, size, _ = self.residuals(z)
        return float(np.abs(residual / size).max())

    def _jacobian(self, z: Array, plain: Mask) -> sparse.csc_array:
        stage, places = self.stage, np.arange(z.size).reshape(z.shape)
        y, v, prices, multipliers = stage.parts(places)
        entries = [
            (*(places[:, side] for side in stage.compiled.pattern), self._curvature(z)),
            (y, np.roll(prices, 1, axis=0), -stage.growth),
            (prices[:-1], y[1:], -1.0),
            (prices[-1], y[0], -1.0) if self.cyclic else (prices[-1], prices[-1], 1.0),
            *((part, part, -NEWTON.proximal) for part in (y, v)),
            *((part, part, NEWTON.proximal) for part in (prices, multipliers, stage.corners(places))),
        ]
        rows, columns, values = np.hstack(
            [np.reshape(np.broadcast_arrays(*each), (3, -1)) for each in entries]
        )
        rows, columns = rows.astype(int), columns.astype(int)
        kept = ~plain.ravel()[rows]
        matrix = sparse.csc_array((values[kept], (rows[kept], columns[kept])), (z.size, z.size))
        return sparse.csc_array(matrix + sparse.diags_array(plain.ravel() * 1.0))

    def solved(self, z: Array) -> Array | None:
        """The root that Newton's method reaches from z."""
        stage, best, least, error = self.stage, z, np.inf, self.error(z)
        for _ in range(NEWTON.steps):
            check_time()
            stalled = error > least / 2 and least < NEWTON.solved
            best, least = (z, error) if error < least else (best, least)
            if stalled or not NEWTON.converged < error < np.inf:
                break
            residual, _, plain = self.residuals(z)
            try:
                step = splu(self._jacobian(z, plain)).solve(residual.ravel()).reshape(z.shape)
            except RuntimeError:  # it is singular, or not finite
                break
            for share in 0.5 ** np.arange(NEWTON.halvings):
                v = stage.parts(trial := z - share * step)[1]
                v[:] = np.where(stage.parts(plain)[3][:, : stage.m], v, stage.low)  # beyond all rounding
                if np.isfinite(error := self.error(trial)):
                    break
            z = trial
        return best if least < NEWTON.solved else None

    def second_variation(self, z: Array) -> float:
        """The least of some shifts with which it is negative, by Riccati's recursion from the last period.

        Stiff springs hold the limits and corners that are met, and the last state of an endless path.
        """
        stage, n, both = self.stage, self.stage.n, self.stage.n + self.stage.m
        entries, sizes = self._curvature(z), 1 + np.abs(stage.parts(z)[2]).max(axis=1)
        cornered = np.abs(stage.corners(z) - 0.5) < 0.5 - CHECK.on_limit
        if (cornered & (stage.compiled.ridges(z, self.q)[0] < -CHECK.conditions)).any():
            return np.inf
        met = np.hstack([stage.parts(stage.compiled.gradient(z, self.q)[0])[3] < CHECK.on_limit, cornered])
        hessian = np.zeros((z.shape[1], z.shape[1]))

        def negative(shift: float) -> bool:
            onward = -CHECK.stiffness * np.eye(n) * stage.problem.infinite
            for k in reversed(range(len(z))):
                hessian[tuple(stage.compiled.pattern)] = entries[k]
                own, slopes, limits = np.split(hessian[:, :both], [both, both + n])
                held = limits[met[k]]
                form = own + slopes.T @ onward @ slopes / stage.growth
                form -= sizes[k] * (CHECK.stiffness * held.T @ held + shift * np.eye(both))
                if not np.isfinite(form).all() or np.linalg.eigvalsh(form[n:, n:])[-1] >= 0:
                    return False
                onward = form[:n, :n] - form[:n, n:] @ np.linalg.solve(form[n:, n:], form[n:, :n])
                onward = (onward + onward.T) / 2
            return True

        return next(filter(negative, CHECK.shifts), np.inf)
