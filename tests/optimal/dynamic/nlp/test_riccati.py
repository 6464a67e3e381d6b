"""The Riccati step against a dense solve of the same Karush–Kuhn–Tucker system."""

import numpy as np
import pytest
from scipy.linalg import block_diag, null_space

from harvest.model.blocks import Blocks, kept
from harvest.optimal.dynamic.nlp.riccati import Layout, Riccati

COUNT, STATES, TERMS, NODES = 7, 2, 3, 3
TIME, LENGTH, OUTER = STATES, STATES + 1, STATES + 2 + TERMS
WIDTH = OUTER + NODES * STATES


class Quadratic:
    """A random quadratic programme on three segments, of which the first two have free lengths."""

    def __init__(self, seed, shift=0.0):
        rng = np.random.default_rng(seed)
        opens = np.isin(np.arange(COUNT), [0, 2, 5])
        share = np.array([0.4, 0.6, 0.2, 0.3, 0.5, 0.7, 0.3])
        free, decay = rng.random((COUNT, TERMS)) < 0.7, rng.uniform(0.3, 1, COUNT)
        self.layout = Layout(STATES, share, opens, opens & (np.arange(COUNT) < 5), free, decay)
        root = rng.normal(size=(COUNT, WIDTH, WIDTH))
        self.hessian = root @ root.swapaxes(1, 2) / WIDTH - shift * np.eye(WIDTH)
        self.gradient, self.defects = rng.normal(size=(COUNT, WIDTH)), rng.normal(size=(COUNT, WIDTH - OUTER))
        self.jacobian = 0.4 * rng.normal(size=(COUNT, WIDTH - OUTER, WIDTH))
        self.jacobian[:, :, OUTER:] += 2 * np.eye(WIDTH - OUTER)
        self.weight = np.append(1.0, np.cumprod(decay[:-1]))
        self.riccati = Riccati(self.layout, self.defects, self.jacobian)

    def step(self):
        return self.riccati.solve(self.riccati.condense(self.hessian, self.gradient))

    def dense(self):
        """The discounted Hessian, and the rows of every constraint, the defects first."""
        unit, layout = np.eye(COUNT * WIDTH).reshape(COUNT, WIDTH, -1), self.layout
        ends = unit[:, TIME] + layout.share[:, None] * unit[:, LENGTH]
        rows = [
            block_diag(*self.jacobian),
            unit[0, : STATES + 1],
            (unit[1:, :STATES] - unit[:-1, -STATES:]).reshape(-1, COUNT * WIDTH),
            unit[1:, TIME] - ends[:-1],
            ends[-1:],
            (unit[1:, LENGTH] - unit[:-1, LENGTH])[~layout.opens[1:]],
            unit[:, STATES + 2 : OUTER][~layout.free],
        ]
        return block_diag(*(self.weight[:, None, None] * self.hessian)), np.vstack(rows)


@pytest.mark.parametrize("seed", range(5))
def test_the_step_and_its_multipliers(seed):
    problem = Quadratic(seed)
    hessian, rows = problem.dense()
    system = np.block([[hessian, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    right = np.append(problem.weight[:, None] * problem.gradient, problem.defects)
    dense = np.linalg.solve(system, -np.pad(right, (0, len(system) - len(right))))
    step, future = problem.step()
    assert step.ravel() == pytest.approx(dense[: step.size], abs=1e-9)
    slope = problem.gradient + (problem.hessian @ step[:, :, None])[:, :, 0]
    present = problem.weight[:, None] * problem.riccati.multipliers(slope, future)
    assert present.ravel() == pytest.approx(dense[step.size : len(right)], abs=1e-9)


def test_it_refuses_exactly_when_the_reduced_hessian_is_not_definite():
    refused = []
    for seed, shift in enumerate(np.linspace(0, 0.8, 20)):
        problem = Quadratic(seed, shift)
        hessian, rows = problem.dense()
        free = null_space(rows)
        refused.append(problem.step() is None)
        assert refused[-1] == (np.linalg.eigvalsh(free.T @ hessian @ free)[0] < 0)
    assert 3 <= sum(refused) <= 17


def test_sparse_blocks_give_the_same_step():
    def blocks(stack):
        places = np.flatnonzero(stack.any(axis=0))
        return Blocks.of(stack.reshape(COUNT, -1)[:, places], places, stack.shape[1:])

    problem, rng = Quadratic(0), np.random.default_rng(1)
    rows, columns = np.ones_like(problem.defects, dtype=bool), rng.random((COUNT, WIDTH)) < 0.7
    columns[:, OUTER:] = True
    jacobian = problem.jacobian * (rng.random(problem.jacobian.shape[1:]) < 0.8) + np.eye(WIDTH)[OUTER:]
    found = []
    for kind in (np.array, blocks):
        slopes = kept(kind(np.where(columns[:, None], jacobian, np.nan)), rows, columns)
        riccati = Riccati(problem.layout, problem.defects, slopes)
        hessian = kind(problem.hessian) + slopes.swapaxes(1, 2) @ (slopes * problem.defects[..., None] ** 2)
        step, future = riccati.solve(riccati.condense(hessian, problem.gradient))
        found.append(np.hstack([step, riccati.multipliers(step, future), (step[:, None] @ hessian)[:, 0]]))
    assert found[1] == pytest.approx(found[0], abs=1e-9)
