"""The adjoint equations along a path, with their advanced terms, and the gain that σ still promises.

Backwards in time they are a linear delay equation, which one sparse solve gives on a mesh that holds the
path's own and its echoes a delay earlier. Of the NLP they take only the multipliers of the limits, at each of
which λ jumps. If one effort changed by d at the time t alone, H would gain σ·d + ½·∂²H/∂u²·d². The greatest
such gain, integrated, is all that small or brief changes to the policy could add to the value, to first order
in their effect on the states. It is zero exactly when the maximum principle holds.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from harvest.model.batch import TINY, Array, Mask
from harvest.optimal.delayed.collocation import (
    INSIDE,
    WORTH,
    Collocation,
    interval_of,
    merged,
    reading,
    slopes,
    within,
)
from harvest.optimal.dynamic.discretise.radau import COARSE, gauss
from harvest.optimal.program import Solved

_STRIDE = COARSE.degree + 1
_BINDS = 1e-3  # a limit whose slack is under this many times its multiplier's density is met
_FAINTEST = 1e-3  # the least discount factor that errors are weighted by, so that late ones still count


class Adjoint:
    """In the NLP's units."""

    def __init__(self, nlp: Collocation, found: Solved) -> None:
        self.nlp, self.z, self.problem = nlp, found.z, nlp.problem
        self.n, self.end, self.fades = (
            nlp.problem.model.n,
            nlp.mesh[-1],
            np.exp(-nlp.problem.discount * nlp.delays),
        )
        fade = np.exp(-nlp.problem.discount * nlp.nodes)[:, None]
        self.atoms = found.rows[:, self.n :] / (WORTH * fade)  # (nodes, limits), in current value
        self.own_prices = found.rows[:, : self.n] / nlp.weights[:, None]
        self.at_nodes = nlp.arguments(found.z, nlp.nodes, -1.0), nlp.at_nodes
        share = np.repeat(np.diff(nlp.fine), COARSE.degree)[:, None] / self.end
        self.binding: Mask = nlp.formulas.values(*self.at_nodes)[1] * share < _BINDS * np.abs(self.atoms)
        # What the barrier leaves on a limit that does not bind needs no mesh point of its own.
        times = np.where(self.binding.any(axis=1), nlp.nodes, np.repeat(nlp.fine[1:], COARSE.degree))
        earlier = nlp.delays[:, None]
        self.mesh = merged(self.end, np.unique(times) - earlier, (nlp.mesh - earlier).ravel() - earlier)
        self._back = self.end - self.mesh[::-1]
        self._values = self._solved(times)

    def _by_delay(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], len(self.fades), len(self.nlp.size))

    def _reading(self, t: Array, side: Array | float) -> sparse.csr_array:
        return reading(self._back, self.end - t, -side, COARSE.points, _STRIDE)

    def prices(self, t: Array, side: Array | float) -> Array:
        return np.asarray(self._reading(t, side) @ self._values)

    def _later(self, t: Array, side: Array | float, k: int) -> tuple[Array, Array, Array]:
        """The arguments and q a delay later, and the discount factor, which is zero beyond the horizon."""
        later = t + self.nlp.delays[k]
        inside = later + side * INSIDE * self.end < self.end
        later, side = np.where(inside, later, self.end), np.where(inside, side, -1.0)
        return self.nlp.arguments(self.z, later, side), self.nlp.q(later, side), self.fades[k] * inside

    def _solved(self, atom_times: Array) -> Array:
        nlp, n, count = self.nlp, self.n, len(self._back) - 1
        t, h = (
            self.end - within(self._back, COARSE.nodes).ravel(),
            np.repeat(np.diff(self._back), COARSE.degree),
        )
        eye, rows = sparse.eye_array(n), np.arange(len(t) + 1)
        own = slopes(count, _STRIDE) + self.problem.discount * sparse.diags_array(h) @ self._reading(t, 1.0)
        matrix, forcing, jumps = sparse.kron(own, eye), np.zeros((len(t), n)), np.zeros((count + 1, n))
        pushes = self._by_delay(np.einsum("kc,kca->ka", self.atoms, nlp.formulas.slopes(*self.at_nodes)[1]))
        jumps[0] = nlp.formulas.salvage(*(each[-1] for each in self.at_nodes))[0]
        for k, delay in enumerate(nlp.delays):
            *at, fade = self._later(t, 1.0, k)
            flows = self._by_delay(nlp.formulas.slopes(*at)[0])[:, :, k, :n] * (h * fade)[:, None, None]
            flows[fade == 0] = 0.0
            blocks = sparse.bsr_array((flows[:, 1:].transpose(0, 2, 1), rows[:-1], rows))
            matrix, forcing = (
                matrix - blocks @ sparse.kron(self._reading(t + delay, 1.0), eye, "csr"),
                forcing + flows[:, 0],
            )
            edges = np.searchsorted(self._back, self.end * (1 - INSIDE) - atom_times + delay)
            np.add.at(jumps, np.minimum(edges, count), self.fades[k] * pushes[:, k, :n])
        first, last = (np.eye(1, _STRIDE, point) for point in (0, COARSE.degree))
        joints = sparse.kron(sparse.eye_array(count), first) - sparse.kron(
            sparse.eye_array(count, k=-1), last
        )
        system = sparse.vstack([matrix, sparse.kron(joints, eye)], "csc")
        return np.asarray(spsolve(system, np.append(forcing, jumps[:-1]))).reshape(-1, n)

    def switching(self, t: Array, side: Array | float) -> tuple[Array, Array]:
        """σ and ∂²H/∂u², each (times, m)."""
        total = np.zeros((2, len(t), self.problem.model.m))
        for k, delay in enumerate(self.nlp.delays):
            a, q, fade = self._later(t, side, k)
            terms = self._by_delay(
                np.array(self.nlp.formulas.hamiltonian(a, q, self.prices(t + delay, side)))
            )
            total += np.where(fade[:, None] > 0, fade[:, None] * terms[:, :, k, self.n :], 0.0)
        return total[0], total[1]

    def _weights(self, mesh: Array) -> tuple[Array, Array]:
        """The times and weights of Gauss's rule, for a present value."""
        shares, weights = gauss(COARSE.degree)
        t = within(mesh, shares)
        return t.ravel(), (
            np.diff(mesh)[:, None] * weights * np.maximum(np.exp(-self.problem.discount * t), _FAINTEST)
        ).ravel()

    @functools.cached_property
    def disagreement(self) -> float:
        """Between λ and the NLP's own multipliers, in the mean over each interval of the efforts."""
        nlp, owner = self.nlp, interval_of(self.nlp.mesh, self.nlp.nodes - INSIDE * self.end)
        (t, weights), fade = self._weights(self.mesh), np.exp(-self.problem.discount * nlp.nodes)
        own = (
            np.repeat(np.diff(nlp.fine), COARSE.degree)
            * nlp.weights
            / WORTH
            * np.maximum(1, _FAINTEST / fade)
        )
        sums = np.zeros((2, len(nlp.mesh), self.n))
        np.add.at(sums[0], owner, own[:, None] * self.own_prices)
        np.add.at(sums[1], interval_of(nlp.mesh, t), weights[:, None] * self.prices(t, 1.0))
        return float(np.abs(sums[0] - sums[1]).sum() / max(np.abs(sums[1]).sum(), _FAINTEST * weights.sum()))

    @functools.cached_property
    def defects(self) -> Array:
        """The error in the value from each interval of the states: that of π's rule, and λ·(f − dx/dt)."""
        nlp, fine, (t, weights) = self.nlp, self.nlp.fine, self._weights(self.mesh)
        flows = nlp.formulas.values(nlp.arguments(self.z, t, 1.0), nlp.q(t, 1.0))[0]
        # The collocation gives dx/dt at the nodes, and so between them.
        own = reading(fine, t, 1.0, COARSE.nodes, COARSE.degree) @ nlp.formulas.values(*self.at_nodes)[0]
        errors = ((flows - own) * np.column_stack([np.ones(len(t)), self.prices(t, 1.0)])).sum(axis=1)
        return np.abs(np.bincount(interval_of(fine, t), weights * errors, len(fine) - 1)).astype(float)

    @functools.cached_property
    def gains(self) -> Array:
        """On each interval of the efforts."""
        nlp, problem, n, (t, weights) = self.nlp, self.problem, self.n, self._weights(self.mesh)
        owner, at = interval_of(nlp.mesh, t), (nlp.arguments(self.z, t, 1.0), nlp.q(t, 1.0))
        (switching, curvature), v = self.switching(t, 1.0), self._by_delay(at[0])[:, 0, n:]
        slack, moves = nlp.formulas.values(*at)[1], self._by_delay(nlp.formulas.slopes(*at)[1])[:, :, 0, n:]
        low, high = (nlp.split(bound)[1][owner, 0] - v for bound in nlp.bounds)
        low, high = np.clip(low, -1, 0), np.clip(high, 0, 1)

        def summed(values: Array) -> Array:
            return np.bincount(owner, weights * values, len(nlp.mesh) - 1).astype(float)

        def gain(slope: Array) -> Array:
            peak = np.clip(np.where(curvature < 0, -slope / curvature, 0.0), low, high)
            return np.max([slope * d + curvature * d**2 / 2 for d in (low, peak, high)], axis=0).sum(axis=1)

        # While a limit on the states binds, λ jumps at every node, and σ has a meaning only in the mean.
        lost, on_states = np.zeros(len(nlp.mesh) - 1), problem.path_limits & ~problem.mixed
        for i in np.flatnonzero(on_states & self.binding.any(axis=0)):
            times = nlp.nodes[self.binding[:, i]] - INSIDE * self.end
            held = np.isin(owner, interval_of(nlp.mesh, times - nlp.delays[nlp.formulas.acting, None]))
            means = np.column_stack([summed(each) / (summed(1 + 0 * t) + TINY) for each in switching.T])
            switching = np.where(held[:, None], means[owner], switching)
            # Room that is left between the nodes of such a stretch is value forgone.
            inside = self.binding[:, i]
            pressure = np.bincount(
                interval_of(nlp.mesh, nlp.nodes[inside] - INSIDE * self.end), self.atoms[inside, i], len(lost)
            )
            lost += pressure * summed(np.abs(slack[:, i]) * (slack[:, i] != 1)) / np.diff(nlp.mesh)
        # A limit on the efforts takes the multiplier that promises least, which is still a bound on the gain.
        least = gain(switching)
        for i, j in np.argwhere(moves.any(axis=0)):
            multiplier = np.nan_to_num(-switching[:, j] / moves[:, i, j], posinf=0.0, neginf=0.0)
            multiplier = multiplier if problem.equal[i] else np.maximum(multiplier, 0.0)
            trial, cost = switching + multiplier[:, None] * moves[:, i], np.abs(multiplier * slack[:, i])
            better = gain(trial) + cost < gain(switching)
            least = np.where(better, least + gain(trial) + cost - gain(switching), least)
            switching = np.where(better[:, None], trial, switching)
        return summed(least) + lost
