"""Periodic orbits by collocation: dz/dτ = T·g(z, s) on 0 ≤ τ ≤ 1, with z(1) = z(0).

z is a polynomial on each interval of a mesh that follows the orbit's sharp turns. The points are Radau's,
which damp the fast modes of a stiff model as the flow does. An integral condition fixes the phase.

Newton's equations are condensed to the intervals' starts, and the mesh equidistributes the error, as in AUTO
(Doedel, Keller and Kernévez, 1991). Values at the collocation points are (intervals, points, …).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from harvest.model import TINY, Array
from harvest.model.integrate import Flow

_DEGREE = 5
_NODES = np.array([0.0, *ca.collocation_points(_DEGREE, "radau")])
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_POWERS = np.arange(1, _DEGREE + 1)
# Butcher's matrix: the integral from 0 to each point of the polynomial through values at the points.
_A = (_NODES[1:, None] ** _POWERS / _POWERS) @ np.linalg.inv(np.vander(_NODES[1:], increasing=True))
FEWEST_INTERVALS, _MOST_INTERVALS = 16, 400  # for a sinusoid, and for a canard
_ROUGHNESS = 4e-3  # an interval's highest term, in z, at which the error at its end is within `cycle.CLOSES`
_GRADING = 0.6  # the least density of mesh points, against that in a neighbouring interval
_JUMP, _MOST_RESAMPLINGS = 0.03, 40  # between two samples of a loop, over its range; and the tries at that
# A first mesh's intervals: those spread by time, those by distance, and those to each e-fold change of speed.
_BY_TIME, _BY_DISTANCE, _BY_SPEED = 20, 25, 1.5
FLAT = 1e-3  # a state is measured against at least this share of the widest state's range
_ITERATIONS, _CONVERGED = 10, 1e-6  # of Newton's method, whose next step would be the square of that
_REACH, _DIVERGED = 0.2, 5  # the longest step, over the amplitude; and the multiple of it that is hopeless
_COLLAPSED = 0.05  # of the guess's amplitude: Newton's method has found the equilibrium within
_MOST_TURNS, _REPEATS = 8, 1e-4  # that an orbit is searched for, and how closely they must coincide

# (z, s) to g, ∂g/∂z and ∂g/∂s.
Field = Callable[[Array, float], tuple[Array, Array, Array]]


@dataclass(frozen=True, eq=False)
class Orbit:
    """Also serves as a direction among orbits: the difference of two on one mesh."""

    mesh: Array  # (intervals + 1,), from 0 to 1
    z: Array  # (intervals, points, n); an interval starts where the one before it ends
    log_period: float
    s: float = 0.0

    @property
    def period(self) -> float:
        return float(np.exp(self.log_period))

    @property
    def weights(self) -> Array:
        return np.diff(self.mesh)[:, None] * _A[-1]

    @property
    def starts(self) -> Array:
        return np.roll(self.z[:, -1], 1, axis=0)

    @property
    def amplitude(self) -> float:
        return float(np.ptp(self.z, axis=(0, 1)).max())

    def mean(self, values: Array) -> Array:
        """The average over time of something given at the collocation points."""
        return np.tensordot(self.weights, values, 2)

    def _coefficients(self) -> Array:
        return _TO_POWERS @ np.concatenate([self.starts[:, None], self.z], axis=1)

    def dense(self, count: int) -> Array:
        """z at `count` points in each interval: (intervals·count, n)."""
        grid = np.linspace(0, 1, count, endpoint=False)
        z = np.vander(grid, _DEGREE + 1, increasing=True) @ self._coefficients()
        return z.reshape(-1, z.shape[-1])

    def on(self, mesh: Array) -> Orbit:
        return replace(self, mesh=mesh, z=self.at(times_on(mesh)))

    def shifted(self, lag: float) -> Array:
        """z at the collocation points, a share `lag` of the period later."""
        return self.at((times_on(self.mesh) + lag) % 1)

    def at(self, times: Array) -> Array:
        i = np.clip(np.searchsorted(self.mesh, times) - 1, 0, len(self.z) - 1)
        local = (times - self.mesh[i]) / np.diff(self.mesh)[i]
        powers = local[..., None] ** np.arange(_DEGREE + 1)
        return np.einsum("ikp,ikpn->ikn", powers, self._coefficients()[i])

    def roughness(self) -> Array:
        """Each interval's highest-order term, as a multiple of what is wanted."""
        wanted = _ROUGHNESS * min(1.0, self.amplitude) + TINY
        return np.abs(self._coefficients()[:, -1]).max(axis=1) / wanted

    def better_mesh(self, fineness: float = 1.0) -> Array:
        """A mesh on which each interval has the same, small, highest-order term."""
        density = self.roughness() ** (1 / _DEGREE) / np.diff(self.mesh)
        beside = np.maximum(np.roll(density, 1), np.roll(density, -1))
        density = np.maximum(density, _GRADING * beside) + FEWEST_INTERVALS / 2
        return equidistributed(self.mesh, fineness * density * np.diff(self.mesh))

    def plus(self, other: Orbit, times: float) -> Orbit:
        log_period, s = self.log_period + times * other.log_period, self.s + times * other.s
        return Orbit(self.mesh, self.z + times * other.z, log_period, s)

    def normalised(self) -> Orbit:
        length = np.sqrt(self.dot(self))
        return Orbit(self.mesh, self.z / length, self.log_period / length, self.s / length)

    def dot(self, other: Orbit) -> float:
        product = self.mean(self.z * other.z).sum()
        return float(product + self.log_period * other.log_period + self.s * other.s)


def times_on(mesh: Array) -> Array:
    return mesh[:-1, None] + np.diff(mesh)[:, None] * _NODES[1:]


def equidistributed(times: Array, shares: Array) -> Array:
    """A mesh with one interval for each unit of `shares`, which are given between the `times`."""
    total = np.append(0.0, np.cumsum(shares))
    count = int(np.clip(np.ceil(total[-1]), FEWEST_INTERVALS, _MOST_INTERVALS))
    return np.interp(np.linspace(0, total[-1], count + 1), total, times)


def loop_from(flow: Flow, start: Array, period: float) -> Orbit | None:
    """A first guess from a simulated loop, sampled again wherever it moves too fast for the first grid."""
    if (z := flow.run(start, period)) is None:
        return None
    grid = np.linspace(0, 1, len(z))
    times = period * grid
    for _ in range(_MOST_RESAMPLINGS):
        jumps = np.abs(np.diff(z, axis=0) / np.maximum(1, np.ptp(z, axis=0))).max(axis=1)
        i = int(jumps.argmax())
        gap = times[i + 1] - times[i]
        if jumps[i] < _JUMP or (finer := flow.run(z[i], gap)) is None:
            break
        times, z = np.insert(times, i + 1, times[i] + gap * grid[1:-1]), np.insert(z, i + 1, finer[1:-1], 0)
    tau = times / times[-1]
    z = z - tau[:, None] * (z[-1] - z[0])
    moves = np.linalg.norm(np.diff(z, axis=0) / np.maximum(FLAT * np.ptp(z), np.ptp(z, axis=0)), axis=1)
    # Where the speed changes by orders of magnitude, as before and after a crash, the mesh must be graded.
    speed = np.log(moves / np.diff(tau) + FLAT * moves.sum())
    shares = (
        _BY_TIME * np.diff(tau) + _BY_DISTANCE * moves / moves.sum() + _BY_SPEED * np.abs(np.gradient(speed))
    )
    mesh = equidistributed(tau, shares)
    values = np.stack([np.interp(times_on(mesh), tau, column) for column in z.T], axis=-1)
    return Orbit(mesh, values, float(np.log(times[-1])))


def responses(lengths: Array, jacobian: Array, forcing: Array | None = None) -> Array:
    """Solve the linearised collocation equations on each interval: (intervals, points, n, n + columns).

    The first n columns answer a change at the interval's start, and the rest answer `forcing`.
    """
    count, points, n, _ = jacobian.shape
    blocks = np.einsum("i,kl,ilab->ikalb", lengths, _A, jacobian).reshape(count, points * n, points * n)
    right = np.broadcast_to(np.eye(n), jacobian.shape)
    right = right if forcing is None else np.concatenate([right, forcing], axis=-1)
    solved = np.linalg.solve(np.eye(points * n) - blocks, right.reshape(count, points * n, -1))
    return solved.reshape(count, points, n, -1)


def _newton_step(field: Field, orbit: Orbit, guess: Orbit, conditions: list[Orbit]) -> Orbit:
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import splu

    count, _, n = orbit.z.shape
    g, jacobian, slope = field(orbit.z, orbit.s)
    lengths = orbit.period * np.diff(orbit.mesh)
    gain, drift = (lengths[:, None, None] * (_A @ item) for item in (g, slope))
    defect = orbit.starts[:, None] + gain - orbit.z
    solved = responses(lengths, jacobian, np.stack([gain, drift, defect], axis=-1))

    # What is left are the changes at the intervals' starts, in the period and in s.
    size = count * n
    starts = np.arange(size).reshape(count, n)
    columns = np.column_stack([starts, np.tile([size, size + 1], (count, 1))])
    ends = solved[:, -1]
    rows = [np.repeat(starts, n + 2), starts.ravel()]
    places = [np.repeat(columns, n, axis=0).ravel(), np.roll(starts, -1, axis=0).ravel()]
    entries = [ends[..., :-1].ravel(), -np.ones(size)]
    right = np.append(-ends[..., -1], [0.0, 0.0])
    for row, normal in enumerate(conditions, size):
        effect = np.einsum("ik,ika,ikac->ic", orbit.weights, normal.z, solved)
        rows.append(np.full(columns.size + 2, row))
        places.append(np.append(columns, [size, size + 1]))
        entries.append(np.append(effect[:, :-1], [normal.log_period, normal.s]))
        right[row] = normal.dot(guess.plus(orbit, -1)) - effect[:, -1].sum()
    matrix = coo_array((np.concatenate(entries), (np.concatenate(rows), np.concatenate(places))))
    change = splu(matrix.tocsc(), permc_spec="COLAMD").solve(right)
    z = np.einsum("ikac,ic->ika", solved[..., :-1], change[columns]) + solved[..., -1]
    return Orbit(orbit.mesh, z, change[-2], change[-1])


def solve_orbit(field: Field, guess: Orbit, normal: Orbit | None = None) -> tuple[Orbit | None, int]:
    """The orbit on the plane through `guess` (by default, with s fixed), and the iterations that it took."""
    velocity = np.linalg.solve(_A, guess.z - guess.starts[:, None]) / np.diff(guess.mesh)[:, None, None]
    conditions = [Orbit(guess.mesh, velocity, 0.0), normal or Orbit(guess.mesh, 0 * guess.z, 0.0, 1.0)]
    orbit, reach = guess, max(1.0, _REACH * guess.amplitude)
    with np.errstate(all="ignore"):
        for iteration in range(1, _ITERATIONS + 1):
            try:
                step = _newton_step(field, orbit, guess, conditions)
            except (RuntimeError, np.linalg.LinAlgError):  # a singular matrix
                break
            size = max(np.abs(step.z).max(), abs(step.log_period), abs(step.s))
            if not size < _DIVERGED * reach:
                break
            orbit = orbit.plus(step, min(1.0, reach / size) if size else 1.0)
            if size < _CONVERGED * min(1.0, orbit.amplitude):
                return (orbit if orbit.amplitude > _COLLAPSED * guess.amplitude else None), iteration
    return None, 0


def refined(field: Field, guess: Orbit, fineness: float = 1.0, *, by_period: bool = False) -> Orbit | None:
    """The orbit at the guess's s, or with its period, on a mesh that suits it."""

    def solved(orbit: Orbit) -> Orbit | None:
        return solve_orbit(field, orbit, Orbit(orbit.mesh, 0 * orbit.z, 1.0) if by_period else None)[0]

    orbit = solved(guess)
    for _ in range(2):
        orbit = orbit and solved(orbit.on(orbit.better_mesh(fineness)))
    return orbit


def once_round(field: Field, orbit: Orbit) -> Orbit:
    """The cycle itself, if `orbit` goes round it several times."""
    for turns in range(_MOST_TURNS, 1, -1):
        if np.abs(orbit.shifted(1 / turns) - orbit.z).max() < _REPEATS * orbit.amplitude:
            mesh = np.append(turns * orbit.mesh[turns * orbit.mesh < 1 - FLAT], 1.0)
            single = Orbit(mesh, orbit.at(times_on(mesh) / turns), orbit.log_period - np.log(turns), orbit.s)
            return refined(field, single) or orbit
    return orbit
