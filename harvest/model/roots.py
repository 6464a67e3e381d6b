"""The rightmost roots of det(λI − A₀ − Σ Aₖ·exp(−λτₖ)) = 0.

They are the eigenvalues of the generator that shifts a history along. That is discretised on Chebyshev nodes
over the longest delay (Breda, Maset and Vermiglio 2005), for the delayed states alone, and each eigenvalue is
polished by Newton's method on the determinant. One that Newton's method does not confirm belongs to the
nodes, and is dropped.

The nodes must resolve every root that could grow. By Gershgorin's argument one with Re λ ≥ α has
|Im λ| ≤ ρ(|A₀| off its diagonal + Σ |Aₖ|·exp(−ατₖ)), whatever the units of the states.

A₀ is (points, n, n), the Aₖ are (points, delays, n, n), and τ is (delays,).
"""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import NDArray

from harvest.model.batch import TINY, Array

Complex = NDArray[np.complex128]

_FEWEST_NODES, _PER_RADIAN = 12, 0.75  # a wave needs half a node to the radian, and then converges at once
_QUICKEST = 1 / _PER_RADIAN  # radians to a node
_NODE_STEP = 4  # counts are rounded up to this, so that points can be taken together
_LARGEST = 1600  # rows of a generator, whose eigenvalues then take some seconds
_BRIEF = 1e-7  # a delay this short beside the fastest rate only perturbs the undelayed roots
_SPARE = 6  # roots returned, beside those that grow
# A mode that dies by e to this power over the longest delay is near the limit of the nodes. If the leading
# one does, the roots are sought again about that rate, so many times at most.
_DEEP, _SHIFTS = 4.0, 6
_NEWTON_STEPS = 8
_NEAR = 1e-2  # of |λ| + 1/τ: how far Newton's method may move a true root
_SETTLED = 1e-6  # its last step, in the same unit; that is loose, since it nears a double root slowly
_MEMORY = 4_000_000  # entries of the generators that are held at once


def _frequency(now: Array, past: Array, delays: Array, growth: float) -> Array:
    weights = np.exp(np.minimum(-growth * delays, -np.log(TINY) / 2))[:, None, None]
    bound = np.abs(now) * (1 - np.eye(now.shape[-1])) + (np.abs(past) * weights).sum(axis=1)
    return np.abs(np.linalg.eigvals(bound)).max(axis=-1)


def _node_counts(radians: Array) -> NDArray[np.intp]:
    wanted = np.minimum(_FEWEST_NODES + _PER_RADIAN * radians, 2 * _LARGEST)
    return (np.ceil(wanted / _NODE_STEP) * _NODE_STEP).astype(np.intp)


@functools.lru_cache(maxsize=64)
def _chebyshev(count: int, shares: tuple[float, ...]) -> tuple[Array, Array]:
    """On nodes from 0 back to −1: the derivative, and the rows that interpolate at minus each share."""
    nodes = np.cos(np.pi * np.arange(count + 1) / count)
    basis = np.polynomial.chebyshev
    coefficients = np.linalg.inv(basis.chebvander(nodes, count))
    slope = 2 * basis.chebvander(nodes, count - 1) @ basis.chebder(coefficients)
    return slope, basis.chebvander(1 - 2 * np.array(shares), count) @ coefficients


def _generated(now: Array, past: Array, delays: Array, count: int) -> Complex:
    n, longest = now.shape[-1], delays.max()
    delayed = np.flatnonzero(past.any(axis=(0, 1, 2)))
    slope, reading = _chebyshev(count, tuple(delays / longest))
    matrix = np.zeros((len(now), *[n + count * len(delayed)] * 2))
    matrix[:, :n, :n] = now + np.einsum("k,pkij->pij", reading[:, 0], past)
    matrix[:, :n, n:] = np.einsum("kc,pkij->picj", reading[:, 1:], past[..., delayed]).reshape(
        len(now), n, -1
    )
    matrix[:, n:, :n] = np.kron(slope[1:, :1] / longest, np.eye(n)[delayed])
    matrix[:, n:, n:] = np.kron(slope[1:, 1:] / longest, np.eye(len(delayed)))
    return np.linalg.eigvals(matrix).astype(complex)


def _polished(now: Array, past: Array, delays: Array, guesses: Complex) -> Complex:
    """NaN for a guess that is no root. The step is det Δ over its derivative, which is 1/trace(Δ⁻¹Δ′)."""
    identity, roots = np.eye(now.shape[-1]), guesses.copy()
    unit, step = np.abs(guesses) + 1 / delays.max(), np.zeros_like(guesses)
    going = np.ones(guesses.shape, dtype=bool)
    for _ in range(_NEWTON_STEPS):
        point, values = np.nonzero(going)[0], roots[going]
        terms = np.exp(-values[:, None] * delays)[..., None, None] * past[point]
        matrix = values[:, None, None] * identity - now[point] - terms.sum(axis=1)
        slope = identity + (delays[:, None, None] * terms).sum(axis=1)
        exact = (np.linalg.slogdet(matrix)[0] == 0)[:, None, None]
        inverse = np.linalg.solve(np.where(exact, identity, matrix), slope)
        step[going] = np.where(exact[:, 0, 0], 0.0, 1 / np.trace(inverse, axis1=1, axis2=2))
        roots[going] -= step[going]
        going &= (np.abs(step) > np.finfo(float).eps * unit) & (np.abs(roots - guesses) <= _NEAR * unit)
    return np.where(
        (np.abs(roots - guesses) <= _NEAR * unit) & (np.abs(step) <= _SETTLED * unit), roots, np.nan
    )


def _rightmost(now: Array, past: Array, delays: Array, count: int) -> list[Complex]:
    guesses = _generated(now, past, delays, count)
    # A wave too quick for the nodes is theirs, and must not crowd out the true roots to its left.
    rank = np.where(np.abs(guesses.imag) * delays.max() > _QUICKEST * count, np.inf, -guesses.real)
    guesses = np.take_along_axis(guesses, np.argsort(rank, axis=1, kind="stable"), axis=1)
    wanted = (guesses.real >= 0).sum(axis=1) + _SPARE
    guesses = guesses[:, : wanted.max() + 1]
    found = []
    for guess, roots, most in zip(guesses, _polished(now, past, delays, guesses), wanted, strict=True):
        # With none confirmed, every mode dies faster than the nodes can follow, and so at least this fast.
        kept = roots[np.isfinite(roots)] if np.isfinite(roots).any() else guess[:1].real + 0j
        kept = kept[np.lexsort((-kept.imag, -kept.real))][:most]
        found.append(kept[:-1] if len(kept) > 1 and kept[-1].imag > _SETTLED * abs(kept[-1]) else kept)
    return found


@np.errstate(all="ignore")
def characteristic_roots(
    now: Array,
    past: Array,
    delays: Array,
    growth: float = 0.0,
    largest: int = _LARGEST,
    shifts: int = _SHIFTS,
) -> list[Complex]:
    """For each point, from the right: all that grow, and a few more. None is missed with Re λ ≥ `growth`.

    A point has none if its matrices are not finite, or if it has more waves than can be resolved.
    """
    found = [np.empty(0, dtype=complex)] * len(now)
    rows = np.flatnonzero(np.isfinite(now).all(axis=(1, 2)) & np.isfinite(past).all(axis=(1, 2, 3)))
    used = past[rows].any(axis=(0, 2, 3))  # a delay may be in the profit alone
    past, delays = past[:, used], delays[used]
    longest, n = float(delays.max(initial=0.0)), now.shape[-1]
    counts = _node_counts((_frequency(now[rows], past[rows], delays, growth) - growth) * longest)
    fastest = np.abs(np.linalg.eigvals(np.abs(now[rows]) + np.abs(past[rows]).sum(axis=1))).max(axis=-1)
    acting = past[rows][:, delays > 0].any(axis=(1, 2, 3))
    counts[~acting | (fastest * longest < _BRIEF)] = 0
    for count in np.unique(counts):
        group = rows[counts == count]
        size = n + count * int(past[group].any(axis=(0, 1, 2)).sum())
        for part in (
            np.array_split(group, min(len(group), 1 + len(group) * size**2 // _MEMORY))
            if size <= largest
            else ()
        ):
            if count:
                roots = _rightmost(now[part], past[part], delays, count)
            else:
                plain = np.linalg.eigvals(now[part] + past[part].sum(axis=1)).astype(complex)
                roots = [row[np.lexsort((-row.imag, -row.real))] for row in plain]
            for row, values in zip(part, roots, strict=True):
                found[row] = values
    deep = [k for k in rows[counts > 0] if len(found[k]) and found[k][0].real * longest < -_DEEP]
    if shifts and deep:
        shift = -_DEEP / longest
        moved = now[deep] - shift * np.eye(n), past[deep] * np.exp(-shift * delays)[:, None, None]
        again = characteristic_roots(*moved, delays, min(growth - shift, 0.0), largest, shifts - 1)
        for row, values in zip(deep, again, strict=True):
            found[row] = values + shift if len(values) else found[row]
    return found
