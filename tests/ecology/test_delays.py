"""Constant delays, against closed forms and independent integration."""

import math

import numpy as np
import pytest
from scipy.special import lambertw

import harvest
from harvest.ecology.equilibria.criteria import count_right_of
from harvest.model import Linear
from harvest.report.analyses import summary, wording
from harvest.report.shared import style
from harvest.report.shared.document import Figure, Table

HUTCHINSON = """
[parameters]
r = 2
K = 100
tau = 2
[states.x]
rate = "r*x*(1 - x(t - tau)/K) - E*x"
initial = "K/2"
[efforts.E]
value = 0.8
max = "r"
catch = "E*x"
revenue = "x*x(t - tau)"
[bifurcation]
cycles = false
"""


def points_of(case):
    result = harvest.bifurcation(case)
    assert result.status == "verified", result.message
    return result.points


def test_the_reference_problem(case_from):
    for effort, root in ((0.8, 0.1522315243 + 0.8718322743j), (1.5, -0.1590657526 + 0.6686178507j)):
        result = harvest.equilibria(case_from(HUTCHINSON, {"E": effort}))
        assert result.status == "verified"
        assert result.points[1].eigenvalues[:2] == pytest.approx([root, root.conjugate()], abs=1e-9)
    hopf, branch = points_of(case_from(HUTCHINSON))
    assert (hopf.kind, hopf.criticality, branch.kind) == ("hopf", "supercritical", "branch")
    assert [hopf.value, hopf.period, branch.value] == pytest.approx([2 - math.pi / 4, 8, 2], abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_hutchinsons_roots_are_lamberts_and_its_critical_delays_follow(case_from, seed):
    rng = np.random.default_rng(seed)
    r, K, share, product = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-3, 8), rng.random(), 2.5**seed / 1.3
    net = r * (1 - share)
    case = case_from(HUTCHINSON, {"r": r, "K": K, "E": r * share, "tau": product / net})
    result = harvest.equilibria(case)
    inner = result.points[1]
    exact = [lambertw(-product, k) * net / product for k in range(len(inner.eigenvalues) // 2)]
    assert result.status == "verified"
    assert list(inner.eigenvalues[::2]) == pytest.approx(exact, rel=1e-9)
    assert inner.growing_roots == 2 * math.ceil((product - math.pi / 2) / (2 * math.pi))
    points = points_of(
        case.with_overrides({"bifurcation.parameter": "tau", "bifurcation.range": [0, 9 / net]})
    )
    assert [(p.kind, p.changes_stability) for p in points] == [("hopf", True), ("hopf", False)]
    assert [p.value * net for p in points] == pytest.approx([math.pi / 2, 5 * math.pi / 2], rel=1e-9)
    assert [p.period * net for p in points] == pytest.approx([2 * math.pi] * 2, rel=1e-9)


@pytest.mark.parametrize("product", [0.2, 1.5707, 1.5709, 30, 400])
def test_the_argument_principle_counts_lamberts_roots_beside_a_stiff_state(product):
    linear = Linear("delay", np.diag([0.0, -1e7]), np.diag([-product, 0.0])[None], np.ones(1))
    roots = lambertw(-product, np.arange(-400, 400))
    for line in (0.0, -1.0, 0.5):
        assert count_right_of(linear, line) == (roots.real > line).sum()


def test_a_missed_root_is_caught(case_from, monkeypatch):
    spectrum = Linear.spectrum
    monkeypatch.setattr(Linear, "spectrum", lambda self: spectrum(self)[2:] or spectrum(self))
    assert "argument principle" in harvest.equilibria(case_from(HUTCHINSON)).message


def test_stability_switches_of_a_damped_oscillator(case_from):
    """x″ + a·x′ + x + b·x(t − τ) = 0 has roots iω where (1 − ω²)² + a²ω² = b²."""
    a, b = 0.1, 0.25
    case = case_from(
        f"""
        [parameters]
        tau = 1
        [states.x]
        rate = "y"
        min = -inf
        [states.y]
        rate = "-{a}*y - x - {b}*x(t - tau)"
        min = -inf
        [bifurcation]
        parameter = "tau"
        range = [0, 14]
        cycles = false
        """
    )
    speeds = np.sqrt(np.roots([1, a**2 - 2, 1 - b**2]))
    angles = np.arctan2(a * speeds, speeds**2 - 1)
    exact = sorted(
        ((angle + 2 * np.pi * k) / w, 2 * np.pi / w)
        for w, angle in zip(speeds, angles, strict=True)
        for k in range(3)
    )
    found = [(p.value, p.period) for p in points_of(case)]
    assert np.array(found) == pytest.approx(np.array([pair for pair in exact if pair[0] < 14]), abs=1e-8)


def test_two_delays_act_as_their_mean_and_their_gap(case_from):
    """λ + (e^(−λa) + e^(−λb))/2 = 0 has the root iω where ω·(a + b) = π and ω = cos(ω·(a − b)/2)."""
    case = case_from(
        """
        [parameters]
        b = 1
        [states.x]
        rate = "x*(1 - (x(t - 2) + x(t - b))/2)"
        [bifurcation]
        parameter = "b"
        range = [0, 4]
        cycles = false
        """
    )
    (hopf,) = points_of(case)
    omega = 2 * math.pi / hopf.period
    assert [omega * (2 + hopf.value), omega] == pytest.approx(
        [math.pi, math.cos(omega * (2 - hopf.value) / 2)]
    )


def test_a_cycle_with_a_known_period_and_its_averages(case_from):
    """Kaplan and Yorke: where f is odd, x′ = −f(x(t − 1)) has a cycle of period 4."""
    case = case_from('[states.x]\nrate = "-2*tanh(x(t - 1))"\nmin = -inf\ninitial = 0.1')
    result = harvest.simulate(case)
    assert (result.status, result.long_run.cycle.period) == ("verified", pytest.approx(4, rel=1e-9))
    # Round Hutchinson's cycle, log x and x both return, so the means of x and of x·x(t − τ) are known.
    cycle = harvest.simulate(case_from(HUTCHINSON, {"efforts.E.min": 0.8})).long_run.cycle
    assert [cycle.mean["x"], cycle.catch["E"], cycle.profit] == pytest.approx([60, 48, 3600], rel=1e-8)
    assert cycle.multipliers[0] == pytest.approx(1, abs=1e-5)


def test_small_cycles_have_the_size_and_the_pull_of_the_normal_form(case_from):
    """For x′ = αx(1 − x(t − 1)) with α = π/2 + ε, the amplitude is √(40ε/(3π − 2)) to first order."""
    excess = 2e-3
    case = case_from(
        HUTCHINSON, {"r": math.pi / 2 + excess, "K": 1, "tau": 1, "E": 0, "states.x.initial": 1.1}
    )
    cycle = harvest.simulate(case).long_run.cycle
    amplitude, growth = math.sqrt(40 * excess / (3 * math.pi - 2)), lambertw(-math.pi / 2 - excess).real
    assert (cycle.maximum["x"] - cycle.minimum["x"]) / 2 == pytest.approx(amplitude, rel=5 * excess)
    assert math.log(abs(cycle.multipliers[1])) == pytest.approx(-2 * growth * cycle.period, rel=5 * excess)
    (hopf,) = points_of(case.with_overrides({"bifurcation.parameter": "r", "bifurcation.range": [1, 2]}))
    assert growth / (math.pi / 2) / -hopf.lyapunov_coefficient == pytest.approx(
        amplitude**2 / 4, rel=5 * excess
    )


def test_a_path_follows_its_history_even_from_a_start_at_zero(case_from):
    case = case_from('[states.x]\nrate = "2*x(t - 1) - x - x^2"\ninitial = 0\nhistory = "-t"')
    result = harvest.simulate(case)
    assert (result.status, result.long_run.state) == ("verified", {"x": pytest.approx(1)})


def test_a_map_of_delay_and_effort_and_a_diagram_of_cycles(case_from):
    table = {"parameters": ["tau", "E"], "ranges": [[0, 1.5], [0.5, 2.3]], "points": 4}
    case = case_from(HUTCHINSON, {"stability_map": table, "bifurcation": {"cycles": True, "range": [1, 1.9]}})
    result = harvest.stability_map(case)
    assert result.status == "verified"
    for tau, row in zip(result.axes["tau"], result.cells, strict=True):
        for effort, k in zip(result.axes["E"], row, strict=True):
            (found,) = result.regions[k].attractors
            kind = "cycle" if tau * (2 - effort) > math.pi / 2 else "equilibrium"
            assert (found.kind, bool(found.absent)) == (kind, effort > 2)
    diagram = harvest.bifurcation(case)
    assert diagram.status == "verified"
    assert [o.kind for o in diagram.orbits] == ["cycle"] * 11  # the range's end, and the steps below 2 − π/4
    assert "a supercritical Hopf point at 1.2146" in summary("bifurcation", diagram)[0]
    for key, found in (("bifurcation", diagram), ("equilibria", harvest.equilibria(case))):
        blocks = wording(key).section(found).blocks
        assert all(len(row) == len(b.columns) for b in blocks if isinstance(b, Table) for row in b.rows)
        assert style.render(next(b for b in blocks if isinstance(b, Figure))).legends


def test_a_default_range_may_not_make_a_delay_negative(case_from):
    case = case_from(HUTCHINSON.replace("t - tau", "t - (3 - tau)"), {"bifurcation.parameter": "tau"})
    with pytest.raises(harvest.CaseError, match=r"bifurcation\.range.*negative"):
        harvest.bifurcation(case)
