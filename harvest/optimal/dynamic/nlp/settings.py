"""The tuned numbers of the two NLPs and their solvers. Everything is in the NLP's units."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class IpoptSettings:
    """IPOPT's options by their own names. The coarse solution has only to show the policy's shape."""

    tol: float = 1e-7  # enough to tell a step on its bound from one beside it, 9/δ ahead
    acceptable_tol: float = 1e-4  # a flat singular arc may never get further
    acceptable_iter: int = 8
    max_iter: int = 250  # a start that needs more is seldom the best
    # A small barrier, and little pushing off the bounds, keep the iterates in the basin of the guess.
    mu_init: float = 1e-2
    bound_push: float = 1e-3
    bound_frac: float = 1e-3
    diverging_iterates_tol: float = 1e12
    # The NLP is scaled and banded already, so these steps would only cost time.
    nlp_scaling_method: str = "none"
    mumps_permuting_scaling: int = 0
    mumps_scaling: int = 0
    mumps_pivot_order: int = 0
    mumps_mem_percent: int = 100
    min_refinement_steps: int = 0


@dataclass(frozen=True)
class CoarseSettings:
    kept_solvers: int = 24  # for meshes of different sizes; each holds its factorisation's memory
    clock_every: int = 4  # iterations; a call back into Python costs about as much as one
    usual_costate: float = 10.0  # above it, a late window's objective is scaled down
    least_stretch: float = 1e-3  # of the mesh after the last event, so that its intervals remain
    off_inada_bound: float = 1e-6  # where such an effort's derivatives are still finite
    overdraft: float = 1e-4  # of a budget in each 1/δ: more than that much effort can use
    # A bound or limit is active where its multiplier exceeds its slack, if that slack is at most this.
    bound_slack: float = 0.05
    limit_slack: float = 1e-2


@dataclass(frozen=True)
class TerminalSettings:
    """Reading the price of a dying stock, whose worth falls as a power of it."""

    look_back: float = 2.0  # in units of 1/δ
    fall: float = 0.3  # in its logarithm over that time, for it to be dying
    logs: tuple[float, float] = (-60.0, -2.0)  # between the trace that is added to it, and a healthy level
    snap: float = 0.15  # a power this near to zero or one is that, since it is only read roughly
    used_up: float = 1e-7  # of a stock's scale
    least_power: float = 1e-4  # of a catch's worth, below which that is a logarithm
    logarithm: float = 1e-9  # the power that stands for a logarithm


@dataclass(frozen=True)
class ArcNlpSettings:
    # A late switch moves the mesh back to the first of these, in 1/δ, unless an arc starts after the second.
    anchor: tuple[float, float] = (2.0, 3.0)
    on_limit: float = 1e-7  # the slack at which a stock is used up
    abrupt: float = 0.03  # an effort this far above its bound as a stock runs out stops with a jump
    resting: float = 1e-3  # how near its bound an effort then is
    few_states: int = 24  # with more, sparse algebra is the faster


@dataclass(frozen=True)
class InteriorSettings:
    """Where IPOPT has the same safeguard, the comment gives its symbol in Wächter and Biegler (2006)."""

    iterations: int = 80
    least_barrier: float = 1e-12  # its bias in the value is then below rounding
    # μ falls to the lesser of κ_μ·μ and μ^θ_μ, after a step that is long, small and well centred.
    barrier_factor: float = 0.1
    barrier_power: float = 1.5
    long_step: float = 0.8
    small_step: float = 0.2
    centred: float = 30.0  # the largest slack × multiplier, over μ
    # A singular effort answers to the barrier's second derivative in time, so its bounds get far less.
    on_singular: float = 1e-5
    softness: float = 1e-8  # a proximal term on the multipliers: it bounds the conditioning, with no bias
    indirect_softness: float = 1e-4  # times that, for a limit or final state that hardly answers to efforts
    stiffening: float = 30.0  # divides it after a full step that leaves the rows' gaps as they were
    # The start is inside the efforts' bounds by the lesser of the first, and the second times √μ.
    push: tuple[float, float] = (1e-2, 0.1)
    to_boundary: float = 0.99  # τ_min
    least_gap: float = 1e-9  # 1 − τ at its least, so that no slack rounds to zero
    multiplier_range: float = 1e8  # κ_Σ
    # Inertia correction: δ_w⁰, δ_w^min and δ_w^max, then 1/κ_w⁻, κ_w⁺ and its value the first time.
    shifts: tuple[float, float, float] = (1e-6, 1e-10, 1e10)
    shift_factors: tuple[float, float, float] = (4.0, 6.0, 30.0)
    # The line search.
    halvings: int = 25
    penalties: tuple[float, float] = (1e-2, 1e6)  # the range of the weight on infeasibility
    merit_noise: float = 1e-10  # a rise in the merit that is only rounding
    most_drift: float = 0.05  # the infeasibility, as a change of state, that a step may always cause
    most_shrinkage: float = 0.8  # of an arc's length in one step
    extinct_log: float = -18.0  # a stock below this may change by orders of magnitude without effect
    wild_step: float = 2.0  # in a state: a factor of seven in a stock
    # This many times in a solve, a slight step that leaves slighter defects is taken whatever the merit says.
    pardons: int = 10
    slight_step: float = 0.03
    # If so many steps in a row go only so far in all, the solve starts again with a wider barrier.
    jam: tuple[int, float] = (8, 0.1)
    widening: float = 1e3
    most_barrier: float = 3e-3
    # Convergence: a nearly full step, no larger than `step` or `step_per_barrier` × μ, that closes the gaps.
    full_step: float = 0.9
    step: float = 1e-7
    step_per_barrier: float = 10.0
    gap: float = 1e-10
    stubborn_gap: float = 1e-8  # is enough if it no longer shrinks: a hundredth of the limits' tolerance
    # Steps under `noisy_step` that no longer shrink by `contraction` are rounding error in a flat direction.
    noisy_step: float = 1e-4
    contraction: float = 3.0
    vanished: float = 2e-3  # the share of its first length at which an arc is gone


IPOPT, COARSE_NLP, TERMINAL = IpoptSettings(), CoarseSettings(), TerminalSettings()
ARC_NLP, INTERIOR = ArcNlpSettings(), InteriorSettings()
