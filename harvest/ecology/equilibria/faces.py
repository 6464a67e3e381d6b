"""The faces of the orthant that the flow keeps to: sets S of stocks with x_S = 0 ⇒ f_S(x) = 0.

The stocks present on such a face are closed under "gives rise to": adults bear young, and a patch seeds its
neighbours. So the faces are found by closing sets, and a chain of patches costs no more than one stock.

A face is a mask (n,) of its absent stocks.
"""

from __future__ import annotations

import itertools

import numpy as np

from harvest.model import TRACE, Array, Mask, Model, scales_of, spread

MAX_FACES = 2048  # all the faces of eleven species
MANY_STATES = 12  # beyond which they are the members of a few families, and not so many species
GENERIC = 0.37  # a share of a scale that is not round, and so is special in no model
_RARE = 1e-6  # of their scales: the other stocks, when they are too few to feed or to eat one
# A loss at zero is a quota's if it is over this share of the loss at this share of the stock's scale.
_UNDIMINISHED, _LOW = 1e-3, 1e-9
_PRODUCED = 1e-14  # of its usual rate: more than rounding, so that an absent stock does not stay absent


def names_of(model: Model, chosen: Mask) -> tuple[str, ...]:
    return tuple(itertools.compress(model.equations.states, chosen))


def absent_stocks(model: Model, x: Array) -> tuple[str, ...]:
    return names_of(model, (x == 0) & (model.x_min == 0))


def closure(model: Model, absent: Mask, u: Array, size: Array) -> Mask:
    """For each row of `absent`, those of its stocks that stay absent."""
    # Three mixes, each stock from a thousandth of its scale to ten times it.
    levels = size * 10 ** (4 * spread(4, model.n)[1:] - 3)
    absent = absent & (model.x_min == 0)
    with np.errstate(all="ignore"):
        usual = np.nan_to_num(np.abs(model.rate(levels, u)), posinf=0.0).max(axis=0)
        while True:
            rates = model.rate(np.where(absent[..., None, :], TRACE * levels, levels), u)
            arising = absent & (np.abs(rates) > _PRODUCED * usual).any(axis=-2)
            if not arising.any():
                return absent
            absent = absent & ~arising


def exhausted(model: Model, size: Array) -> Array | None:
    """A state in which a stock is all but gone and still falls, as under a fixed quota; or None."""
    # With the others rare, and then common. A fall in proportion to the stock would vanish with it.
    for share in (_RARE, 1.0):
        for i in np.flatnonzero(model.x_min == 0):
            x = np.clip(share * size, model.x_min, model.x_max)
            x[i] = TRACE * size[i]
            empty = model.residual(x)[i]
            x[i] = _LOW * size[i]
            if empty < 0 and empty < _UNDIMINISHED * model.residual(x)[i] < 0:
                return x
    return None


def _interlinked(model: Model, absent: Mask, u: Array, size: Array) -> bool:
    """Whether a few of any of these absent stocks give rise to all the rest, as age classes do."""
    jacobian = model.jacobian(np.where(absent, 0.0, GENERIC * size), u)[np.ix_(absent, absent)]
    reach = np.isfinite(jacobian) & (jacobian > 0) | np.eye(len(jacobian), dtype=bool)
    for _ in range(model.n.bit_length()):
        reach = reach @ reach
    return bool(reach.all())


def face_masks(model: Model, u: Array, size: Array) -> Mask:
    """A row of absent stocks for each face, the interior first. At most MAX_FACES, from the two extremes."""
    single = np.eye(model.n, dtype=bool)
    layer = closure(model, np.ones((1, model.n), dtype=bool), u, size)
    found = {row.tobytes(): row for row in (np.zeros(model.n, dtype=bool), *layer)}
    if model.n > MANY_STATES and _interlinked(model, layer[0], u, size):
        layer = layer[:0]
    if 2**model.n >= MAX_FACES:
        found |= {row.tobytes(): row for row in closure(model, single, u, size) if row.sum() == 1}
    while len(layer) and len(found) < MAX_FACES:
        smaller = {row.tobytes(): row for face in layer for row in face & ~single[face]}
        rows = np.array(list(smaller.values())[: 2 * MAX_FACES], dtype=bool).reshape(-1, model.n)
        new = {row.tobytes(): row for row in closure(model, rows, u, size) if row.tobytes() not in found}
        found |= new
        layer = np.array(list(new.values()))
    return np.array(sorted(list(found.values())[:MAX_FACES], key=lambda row: (row.sum(), tuple(~row))))


def invariant_faces(model: Model) -> list[tuple[int, ...]]:
    """The sets of stocks that stay absent together whatever the efforts, the empty set first."""
    scales = scales_of(model)
    u = np.where(np.isfinite(model.u_min), model.u_min, model.held) + GENERIC * scales.u
    return [tuple(map(int, np.flatnonzero(row))) for row in face_masks(model, u, scales.x)]
