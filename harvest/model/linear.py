"""Small disturbances of an equilibrium, in every kind of time.

A mode is v·exp(λt), with Δ(λ)·v = 0. With A₀ the Jacobian of the rate in the present states, and Aₖ in those
of τₖ ago:

    continuous    Δ = λI − A₀
    discrete      Δ = (exp λ − 1)I − A₀, since the rate is next − x. The multiplier is exp λ
    delay         Δ = λI − A₀ − Σ Aₖ·exp(−λτₖ)

`stability` judges the exponents λ, and is the same for all three.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from harvest.model.batch import TINY, Array, Indices, Mask
from harvest.model.roots import Complex, characteristic_roots
from harvest.model.stability import exponents
from harvest.results import Kind

_REFINED = 200  # rows of a generator that only completes a list of decaying roots, and so must be quick


@dataclass(frozen=True, eq=False)
class Linear:
    kind: Kind
    now: Array  # (..., n, n)
    past: Array  # (..., delays, n, n)
    delays: Array  # (delays,)

    def __getitem__(self, points: Any) -> Linear:
        """Some of many points."""
        return replace(self, now=self.now[points], past=self.past[points])

    def block(self, states: Mask | Indices) -> Linear:
        """For disturbances of these states alone."""
        return replace(
            self, now=self.now[..., states, :][..., states], past=self.past[..., states, :][..., states]
        )

    def scaled(self, unit: Array) -> Linear:
        """With the states in these units, (..., n). The exponents stay the same."""
        ratio = unit[..., None, :] / unit[..., None]
        return replace(self, now=self.now * ratio, past=self.past * ratio[..., None, :, :])

    def exponents(self) -> Complex:
        """(..., modes), in no order; NaN where they cannot be found.

        With delays they are all that grow and a few more, and a shorter row repeats its last.
        """
        if self.kind == "delay" and self.now.size:
            n, lead = self.now.shape[-1], self.now.shape[:-2]
            now = self.now.reshape(-1, n, n)
            rows = characteristic_roots(now, self.past.reshape(len(now), -1, n, n), self.delays)
            found = np.full((len(rows), max(1, *map(len, rows))), np.nan + 0j)
            for row, roots in zip(found, rows, strict=True):
                row[:], row[: len(roots)] = roots[-1] if len(roots) else np.nan, roots
            return found.reshape(*lead, -1)
        values = exponents(self.now)
        if self.kind != "discrete":
            return values
        multipliers = 1 + values  # on the negative axis the angle is +π, and a zero has a finite logarithm
        return np.log(np.abs(multipliers) + TINY) + 1j * np.arctan2(multipliers.imag + 0.0, multipliers.real)

    def spectrum(self) -> tuple[complex, ...]:
        """The exponents of one point, the leading one first; none where they cannot be found."""
        values = self.exponents()
        if not np.isfinite(values).all():
            return ()
        if self.kind == "delay" and len(values) and (lowest := values.real.min()) < 0:
            # Again, with nodes enough that none is missed among those listed, or at least before the first.
            for growth in (lowest, min(values.real.max(), 0.0)):
                (roots,) = characteristic_roots(
                    self.now[None], self.past[None], self.delays, growth, _REFINED
                )
                if len(roots):
                    values = roots
                    break
        return tuple(sorted(map(complex, values), key=lambda z: (-z.real, -z.imag)))

    def characteristic(self, exponent: complex) -> Complex:
        """Δ(λ), as (..., n, n)."""
        own = np.expm1(exponent) if self.kind == "discrete" else exponent
        delayed = (np.exp(-exponent * self.delays)[:, None, None] * self.past).sum(axis=-3)
        return np.asarray(own * np.eye(self.now.shape[-1]) - self.now - delayed, dtype=complex)

    def mode(self, exponent: complex) -> Complex:
        """The unit vector v of one point's exponent, with its largest entry real. Scale the states first."""
        vector = np.linalg.svd(self.characteristic(exponent))[2][-1].conj()
        return np.asarray(vector * np.exp(-1j * np.angle(vector[np.abs(vector).argmax()])))


def mode_equations(
    kind: Kind, slopes: Sequence[Any], delays: Any, exponent: Sequence[Any], vector: Sequence[Any]
) -> Any:
    """−Δ(λ)·v in CasADi's symbols, as its real part above its imaginary part.

    `slopes` are A₀, A₁, …, as `Lagged.slopes` gives them. `exponent` and `vector` are each (real, imaginary).
    """
    (alpha, omega), (real, imaginary) = exponent, vector

    def times(a: Any, b: Any) -> Any:
        return ca.horzcat(a * real - b * imaginary, a * imaginary + b * real)

    def turned(time: Any) -> Any:
        return times(ca.exp(alpha * time) * ca.cos(omega * time), ca.exp(alpha * time) * ca.sin(omega * time))

    rows = ca.mtimes(slopes[0], times(1, 0)) - (
        turned(1) - times(1, 0) if kind == "discrete" else times(alpha, omega)
    )
    for k, slope in enumerate(slopes[1:]):
        rows += ca.mtimes(slope, turned(-delays[k]))
    return ca.vec(rows)
