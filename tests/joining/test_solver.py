"""The state-space solver, against a dense Gaussian process."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from arc2lake.science.joining import evidence, terms
from arc2lake.science.joining.binning import Grid
from arc2lake.science.joining.kalman import Process, Solver

BINS = 60
WEIGHTS = 5
OSCILLATORS = ((0.3, 0.5), (0.02, 0.5), (1.1, 12.0))  # frequency and quality


def oscillation(lag, frequency, quality):
    """The covariance of a driven, damped oscillator (Foreman-Mackey et al. 2017, equation 23)."""
    if quality == 0.5:
        return (1 + frequency * lag) * np.exp(-frequency * lag)
    eta = np.sqrt(1 - 1 / (4 * quality**2))
    angle = eta * frequency * lag
    return np.exp(-frequency * lag / (2 * quality)) * (np.cos(angle) + np.sin(angle) / (2 * eta * quality))


def made_up(seed):
    """A process, some data, and the dense covariance of each state that is seen, by its column."""
    rng = np.random.default_rng(seed)
    time = np.cumsum(rng.exponential(1, BINS) * rng.choice([0.1, 1, 30], BINS, p=[0.3, 0.65, 0.05]))
    size = 2 * len(OSCILLATORS) + WEIGHTS
    fresh = rng.random((BINS, size)) < rng.choice([0, 0.1], size)
    fresh[0] = True
    loadings = rng.normal(size=(BINS, size)) * (rng.random((BINS, size)) < 0.8)
    loadings[:, 1 : 2 * len(OSCILLATORS) : 2] = 0
    lives = fresh.cumsum(axis=0).T
    dense = {column: 1.0 * (life[:, None] == life) for column, life in enumerate(lives) if loadings[:, column].any()}
    for number, own in enumerate(OSCILLATORS):
        dense[2 * number] *= oscillation(np.abs(time[:, None] - time), *own)
    turns = np.stack([terms.turns_of(time, fresh[:, 2 * n], *own) for n, own in enumerate(OSCILLATORS)], axis=1)
    return Process(turns, fresh, loadings, rng.uniform(0.01, 0.3, BINS)), 3 * rng.normal(size=BINS), dense


def between(dense, left, right):
    return sum(np.outer(left[:, column], right[:, column]) * own for column, own in dense.items())


def covariance_of(process, dense):
    return between(dense, process.loadings, process.loadings) + np.diag(process.noise)


@pytest.mark.parametrize("seed", range(5))
def test_whitening_and_states_are_those_of_the_dense_process(seed):
    process, y, dense = made_up(seed)
    covariance = covariance_of(process, dense)
    solver = Solver(process)
    columns = np.c_[y, np.cos(np.arange(BINS))]
    assert_allclose(solver.whitened(columns), np.linalg.solve(np.linalg.cholesky(covariance), columns), atol=1e-8)
    score = np.linalg.solve(covariance, y)
    for column, own in dense.items():
        assert_allclose(solver.states(y)[:, column], own @ (process.loadings[:, column] * score), atol=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_the_slopes_of_the_evidence_are_those_of_the_dense_process(seed):
    process, y, dense = made_up(seed)
    precision = np.linalg.inv(covariance_of(process, dense))
    score = precision @ y
    seen, expected = Solver(process).slopes(y)
    for column, own in dense.items():
        lives = process.fresh[:, column].cumsum()
        for life in (lives == number for number in np.unique(lives)):
            loading = process.loadings[:, column] * life
            part = np.outer(loading, loading) * own
            assert seen[life, column].sum() == pytest.approx(score @ part @ score, abs=1e-7)
            assert expected[life, column].sum() == pytest.approx((precision * part).sum(), abs=1e-7)
    assert_allclose(seen[:, -1], process.noise * score**2, atol=1e-8)
    assert_allclose(expected[:, -1], process.noise * precision.diagonal(), atol=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_the_variance_about_the_mean_is_that_of_the_dense_process(seed):
    process, _, dense = made_up(seed)
    readings = process.loadings * (np.arange(process.loadings.shape[1]) % 4 != 0)
    with_data = between(dense, readings, process.loadings)
    posterior = between(dense, readings, readings) - with_data @ np.linalg.solve(
        covariance_of(process, dense), with_data.T
    )
    weights = np.random.default_rng(seed).dirichlet(np.ones(BINS))
    centring = np.eye(BINS) - weights
    assert_allclose(
        Solver(process, readings).variance(weights), (centring @ posterior @ centring.T).diagonal(), atol=1e-8
    )


def test_a_step_of_a_variance_solves_its_equation():
    change, seen, expected, spread = np.random.default_rng(0).uniform([-2, 0.5, 0.5, 0.5], [2, 9, 9, 4], (200, 4)).T
    step = evidence._step(change, seen, expected, spread)
    assert_allclose((seen * np.exp(-step) - expected) / 2, (change + step) / spread**2, atol=1e-9)
    assert_allclose(evidence._step(0 * change, seen, expected, 0 * spread), 0, atol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_lines_with_steps_between_them_come_back_from_their_bins(seed):
    rng = np.random.default_rng(seed)
    cadence = np.flatnonzero((rng.random(900) < 0.9) & ~np.isin(np.arange(900), range(380, 420)))
    segment = np.digitize(np.arange(900), [400, 700])
    ends = np.array([cadence[segment[cadence] == number][[0, -1]] for number in range(3)])
    grid = Grid.of(cadence, np.union1d(ends[:, 0], [100, 200, 300, 500, 600, 800]), ends, 900)
    curve = rng.normal(size=3)[segment] + rng.normal(size=3)[segment] * np.arange(900) / 900
    assert_allclose(grid.means(curve), [part.mean() for part in np.split(curve[cadence], grid.firsts[1:])])
    assert_allclose(grid.spread(grid.means(curve))[cadence], curve[cadence], atol=1e-12)
