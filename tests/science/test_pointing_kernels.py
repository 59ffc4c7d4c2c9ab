"""The pointing stage's kernels, each beside a dense or plain form of the same sum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import convolution_matrix
from scipy.signal import savgol_filter

from arc2lake.science.pointing import fitting, periodic, regression, terms, transients, whitening
from arc2lake.science.pointing.slow_part import blocks_between_gaps, running_quadratic, slow_part, without_lines
from arc2lake.science.pointing.track import Track


@pytest.fixture(params=range(4))
def rng(request):
    return np.random.default_rng(request.param)


def hats(knots):
    return np.array([np.interp(np.arange(knots[-1]), knots, row) for row in np.eye(knots.size)])


def problem(rng, count=3, size=90):
    """The terms and y; the importance; the knots; the dense design; and the prior."""
    curves = rng.standard_normal((count + 1, size))
    knots = np.r_[0, np.sort(rng.choice(np.arange(5, size - 5), rng.integers(0, 4), replace=False)), size]
    dense = (hats(knots)[:, None] * curves[:-1]).reshape(-1, size)
    return curves, rng.uniform(0, 2, size), knots, dense, regression.Shrinkage(*rng.uniform(0.1, 5, (2, count)))


def prior_precision(prior, knots):
    changes = np.diff(np.eye(knots.size), axis=0)
    return np.kron(np.eye(knots.size), np.diag(prior.size)) + np.kron(changes.T @ changes, np.diag(prior.change))


def test_the_posterior_is_that_of_the_dense_equations(rng):
    curves, importance, knots, dense, prior = problem(rng)
    covariance = np.linalg.inv((dense * importance) @ dense.T + prior_precision(prior, knots))
    weights = covariance @ (dense * importance) @ curves[-1]
    found = regression.posterior(regression.normal_equations(curves, importance, knots), prior)
    assert_allclose(found.weights.ravel(), weights, atol=1e-10)
    blocks = covariance.reshape(knots.size, 3, knots.size, 3)
    assert_allclose(found.covariances, np.einsum("kikj->kij", blocks), atol=1e-10)
    changes = np.diff(np.eye(knots.size), axis=0)
    assert_allclose(found.change_variance, np.einsum("ck,kjlj,cl->j", changes, blocks, changes), atol=1e-10)
    assert_allclose(regression.weighted_sum(curves, found.weights, knots), weights @ dense, atol=1e-10)


def test_the_priors_settle_where_the_evidence_is_highest(rng):
    curves, importance, _, _, prior = problem(rng, size=300)
    knots = np.arange(0, 301, 50)
    dense = (hats(knots)[:, None] * curves[:-1]).reshape(-1, 300)
    curves[-1] += (3 + rng.standard_normal(len(dense))) @ dense
    groups = np.array([0, 1, 1])
    prior = regression.Shrinkage(*(values[groups] for values in prior))
    normal = regression.normal_equations(curves, importance, knots)
    for _ in range(200):
        prior = regression.updated(prior, regression.posterior(normal, prior), groups)

    def evidence(prior):
        covariance = np.diag(1 / importance) + dense.T @ np.linalg.solve(prior_precision(prior, knots), dense)
        return -np.linalg.slogdet(covariance)[1] - curves[-1] @ np.linalg.solve(covariance, curves[-1])

    for _ in range(8):
        nearby = regression.Shrinkage(*(values * rng.lognormal(0, 0.2, 2)[groups] for values in prior))
        assert evidence(nearby) < evidence(prior)


def test_filtering_is_a_convolution_and_holes_are_marginalised(rng):
    taps = np.r_[1, rng.normal(0, 0.3, rng.integers(1, 9))]
    curves = rng.standard_normal((3, 80))
    matrix = convolution_matrix(taps, 80, "valid")
    assert_allclose(whitening.filtered(curves, taps)[:, taps.size - 1 :], curves @ matrix.T, atol=1e-12)
    holes = np.sort(rng.choice(np.arange(10, 70), 20, replace=False))
    expected = curves.copy()
    expected[:, holes] -= np.linalg.lstsq(matrix[:, holes], matrix @ curves.T)[0].T
    whitening.fill(curves, holes, taps)
    assert_allclose(curves, expected, atol=1e-6)


def test_bridges_and_slow_parts_are_straight_lines(rng):
    curves = rng.standard_normal((2, 200))
    known = (rng.random(200) < 0.6) & (abs(np.arange(200) - rng.integers(200)) > 25)
    index = np.arange(200)
    blocks = [own for own in (index[known & (index // 12 == block)] for block in range(17)) if own.size]
    slow = np.interp(index, [own.mean() for own in blocks], [curves[0, own].mean() for own in blocks])
    assert_allclose(slow_part(np.where(known, curves[0], np.nan), known, 12), slow, atol=1e-12)
    expected = [np.interp(index, index[known], curve[known]) for curve in curves]
    whitening.bridge(curves, known)
    assert_allclose(curves, expected, atol=1e-12)


def test_each_block_between_gaps_loses_its_own_line(rng):
    known = np.ones(400, bool)
    known[[100, 300, 303, 398]] = False
    edges = blocks_between_gaps(known, 30)
    assert {0, 100, 300, 400} <= set(edges) and 303 not in edges and np.diff(edges).max() < 60
    curve = rng.standard_normal(400)
    expected = np.zeros(400)
    for own in (part[known[part]] for part in np.split(np.arange(400), edges[1:-1])):
        expected[own] = curve[own] - np.polyval(np.polyfit(own, curve[own], 1), own)
    assert_allclose(without_lines(curve, known, edges), expected, atol=1e-9)


def test_a_fit_to_terms_in_float32_is_the_fit_in_float64(rng):
    values = rng.standard_normal((5, 9000)).astype("float32")
    fitted = rng.random(9000) < 0.99
    curve = np.where(fitted, 1e5 + 3 * rng.standard_normal(5) @ values + rng.standard_normal(9000), np.nan)
    single, double = (
        fitting.fit(
            terms.Design(own, np.arange(5), fitted, fitted), curve, fitted, np.arange(4) * 3000, fitting.Plan((4,), 0)
        )
        for own in (values, values.astype(float))
    )
    assert double.model.std() > 1
    assert_allclose(single.model, double.model, atol=1e-4)


def test_cosines_and_importance(rng):
    angle = rng.uniform(0, np.pi, 50)
    assert_allclose(terms._cosines(np.cos(angle), 24), np.cos(np.arange(2, 26)[:, None] * angle), atol=1e-11)
    live = rng.random(50) < 0.8
    assert_allclose(fitting._importance(angle, live, 0.3), live * 5 / (4 + angle**2 / 0.3) / 0.3)


def test_the_terms_of_blur(rng):
    values = rng.standard_normal((4, 50))
    x, y = 0.3 * values[:2]
    terms._add_blur(values, 0.3)
    assert_allclose(values, [x, y, x**2 + y**2, np.convolve(np.hypot(x, y), np.ones(5) / 5, "same")])


def test_a_track_drops_wild_positions_and_bridges_lone_ones(rng):
    column, row = rng.normal(40, 0.3, (2, 400))
    column[[50, 100, 101]] = np.nan
    row[200] = 700
    has_flux = np.arange(400) >= 10
    track = Track.of(column, row, has_flux, has_flux, 2.0)
    assert (np.flatnonzero(~track.fitted) + 10).tolist() == [50, 100, 101, 200]
    assert (np.flatnonzero(~track.placed) + 10).tolist() == [100, 101] and track.unplaced == 2
    assert_allclose(np.diff(track.position[:, :30]), np.diff([column[10:40], row[10:40]]), atol=1e-12)
    assert np.abs(track.position).max() < 2


def test_transients_are_found_whole_and_noise_is_not(rng):
    curve = rng.standard_normal(1000)
    curve[300:305] -= 12
    curve[700] += 15
    found = transients.find(curve[None], np.ones(1000, bool), np.array([1.0, 0.0]), 5.0)
    assert np.flatnonzero(found).tolist() == [300, 301, 302, 303, 304, 700]


def test_a_folded_shape_nears_the_least_squares_one(rng):
    cadence = np.sort(rng.choice(3000, 1600, replace=False))
    frequency = rng.uniform(0.01, 0.1)
    values = np.abs(np.sin(np.pi * frequency * cadence)) + rng.normal(0, 0.01, 1600)
    nodes = np.linspace(0, 1, 101)
    basis = np.array([np.interp(cadence * frequency % 1, nodes, row) for row in np.eye(101)]).T
    best = basis @ np.linalg.lstsq(basis, values)[0]
    assert np.std(periodic._folded(cadence, values, frequency)[0] - best) < 0.002


def test_the_period_of_a_binary_is_found_and_noise_has_none(rng):
    period = rng.uniform(30, 100)
    phase = np.arange(3700) / period % 1
    noise = rng.normal(0, 1e-3, 3700)
    binary = -0.3 * np.exp(-(((phase - 0.25) / 0.04) ** 2)) - 0.2 * np.exp(-(((phase - 0.75) / 0.04) ** 2))
    known = rng.random(3700) < 0.93
    frequency = periodic.frequency_of(binary + noise, known)
    assert frequency * period == pytest.approx(1, abs=5e-4)
    assert np.std((periodic.template(binary + noise, known, frequency) - binary)[known]) < 2e-3
    assert periodic.frequency_of(noise, known) is None


def test_strays_and_leaps_equal_their_definitions():
    rng = np.random.default_rng(5)
    position = 0.01 * rng.standard_t(2, (2, 3000)).clip(-50, 50)
    usable = rng.random(3000) > 0.1
    usable[[0, 1, -1]] = False
    track = Track.of(*position, np.ones(3000, bool), usable, 30.0)
    fitted = np.flatnonzero(track.fitted)
    furthest = np.quantile(np.hypot(*np.diff(track.position[:, fitted])), 0.999)
    track.position[0, ~usable] *= 10
    expected = [np.interp(np.arange(3000), fitted, axis[fitted]) for axis in track.position]
    is_stray = np.hypot(*(track.position - expected)) > furthest
    assert is_stray.any() and (track.without_strays().placed == ~is_stray).all()
    moves = np.r_[0, np.hypot(*np.diff(track.position))]
    assert (track.leaps() == (moves > 3 * np.median(moves[fitted]))).all()


@pytest.mark.parametrize("reach", [2, 24])
def test_the_running_quadratic_is_savitzky_and_golays_filter(reach):
    curves = np.random.default_rng(reach).normal(size=(3, 100)).cumsum(axis=1)
    assert_allclose(running_quadratic(curves, reach), savgol_filter(curves, 2 * reach + 1, 2), atol=1e-10)
