"""Long runs in which some state never comes to rest.

A total catch, or a pollutant that never decays, goes on growing while all else settles. The rest is then a
root of the canonical system with that state given and its rate left free, and must be the same root however
far the state has gone. A stock that is run down or built up at a steady rate for ever has no such root, since
its price moves too. Masks are over the states.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from harvest.model.batch import Array, Mask
from harvest.optimal.dynamic.discretise.path import Piecewise, Sample
from harvest.optimal.dynamic.horizon.settings import LONG_RUN
from harvest.optimal.pontryagin.rest import Rest, parts, priced, settle


def _late(path: Piecewise) -> Array:
    """Three evenly spaced times: late, but clear of the cut-off."""
    return path.t[-1] * np.array(LONG_RUN.drift_times)


def drift_of(path: Piecewise) -> Array:
    """For each state, 1 or −1 if it keeps rising or falling with no sign of slowing, and no bound."""
    model, units, y = path.problem.model, path.units, path.at(path.y, _late(path))
    levels = np.where(y[-1] > y[0], units.to_x(y) / units.x_scale, y)
    earlier, later = np.diff(levels, axis=0)
    going = (np.abs(later) > LONG_RUN.agreement) & (later / earlier > LONG_RUN.unslowed)
    free = np.where(later > 0, np.isinf(model.x_max), units.logarithmic | np.isinf(model.x_min))
    return np.where(gone(path.sample(_late(path)[-1])), -1.0, np.sign(later) * (going & free))


def gone(point: Sample) -> Mask:
    """The stocks whose root has fallen to zero, in a form that takes roots. It may as well fall for ever."""
    form, found = point.scaled.problem.form, np.zeros(len(point.x), dtype=bool)
    for i, _, scale in form.roots:
        found[i] = form.states(point.x)[i] < LONG_RUN.extinct * scale
    return found


def balanced(path: Piecewise, drift: Array) -> bool:
    """Whether all else stands still, while each stock that drifts either grows or grows dearer."""
    times = _late(path)
    still = np.ptp(path.relative(times), axis=0) < LONG_RUN.agreement
    first, _, last = np.abs(path.sample(times).prices)
    eked = (last > LONG_RUN.dearer * first) & (np.abs(path.at(path.costate, times[0])) > LONG_RUN.worthless)
    eked[[share.stock for share in path.problem.form.shares]] = True
    return bool(np.where(drift == 0, still, (drift > 0) | eked).all())


def start_at(point: Sample) -> Rest:
    """A start for Newton's method, with the stocks, efforts and limits that count at a point as unknowns."""
    problem, units, slack = point.scaled.problem, point.scaled.units, point.slack()
    present = ~units.absent & (~problem.positive | (point.x > LONG_RUN.vanishing * units.x_scale))
    # A limit may press an effort on to its bound, as a fleet that wears out does. It is still the limit's.
    pressing = problem.mixed & (slack < LONG_RUN.on_limit) & (point.multipliers > 0)
    pressed = (point.effort_gradient()[pressing] != 0).any(axis=0) & (~present).any()
    pressed &= dataclasses.replace(point, multipliers=0 * point.multipliers).switching()[0] > 0
    low, high = (
        np.abs(point.u - u) < LONG_RUN.on_bound * units.u_scale for u in (problem.u_min, problem.u_max)
    )
    low &= ~pressed
    u = np.select([low, high], [problem.u_min, problem.u_max], point.u)
    z = np.concatenate([point.x * present, 0 * point.x, u, 0 * slack])
    unknown = np.concatenate(
        [present, present, ~(low | high), problem.path_limits & (slack < LONG_RUN.on_limit)]
    )
    return Rest(z[None], unknown[None])


def rests_beside(point: Sample, drifting: Mask) -> list[list[Array]]:
    """The root (x, λ, u, ν) with the `drifting` states as they are, and that with them much further on."""
    problem, roots = point.scaled.problem, []
    rate = problem.model.rate(point.x, point.u, point.t)
    for ahead in (0.0, LONG_RUN.far_spans * problem.span):
        start = start_at(point)
        x = parts(problem, start.z[0])[0]
        x[:] = np.where(gone(point), -problem.x_scale, x + ahead * rate * drifting)
        parts(problem, start.unknown[0])[0][drifting] = False
        roots.append(parts(problem, settle(problem, priced(problem, start)).z[0]))
    return roots
