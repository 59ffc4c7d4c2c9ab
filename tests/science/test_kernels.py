"""Each fast kernel against its slow, obvious form, on seeded random input."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import make_interp_spline
from scipy.optimize import minimize
from scipy.signal import lfilter

import arc2lake
from arc2lake.science import metrics, scores
from arc2lake.science.cotrend import design, detrend, outliers, spectral, stationary, variational
from arc2lake.science.jumps import dropout, gp, lookalikes, models, noise, search
from arc2lake.science.jumps.events import Shape
from arc2lake.science.numerics import arrays, baseline, ranks
from arc2lake.science.points import Points
from tests.science import oracles

PER_HOUR = 2.039


@pytest.fixture(params=range(5))
def rng(request):
    return np.random.default_rng(request.param)


def gappy(rng, size):
    """Cadences with single holes and one long gap."""
    kept = rng.random(size) > 0.05
    gap = rng.integers(10, size // 2)
    kept[gap : gap + size // 8] = False
    return np.flatnonzero(kept)


def among(cadence, size):
    return np.isin(np.arange(size), cadence)


def whole(vectors):
    """The design of a star with no gaps."""
    return design.Basis(vectors).on(np.ones(vectors.shape[1], bool))


def test_order_statistics_equal_sorting(rng):
    for size in (1, 2, 3, 64, 65, 1000, 4768):
        spiky = np.where(rng.random(size) < 0.02, 1e30, 1.0) * rng.normal(size=size)
        for values in (rng.normal(size=size), rng.integers(3, size=size) * 1.0, np.full(size, -2.0), spiky):
            wanted = rng.integers(size, size=4)
            assert_array_equal(ranks.order_statistics(values, wanted), np.sort(values)[wanted])
            for rescaled in (values.astype("float32"), values * 1e-60, values * 1e60):
                assert_array_equal(ranks.order_statistics(rescaled, wanted), np.sort(rescaled)[wanted])
            assert ranks.median(values) == np.median(values)
            for share in (0, rng.random(), 1):
                assert ranks.quantile(values, share) == pytest.approx(np.quantile(values, share), rel=1e-9)
    assert np.isnan(ranks.median(np.empty(0)))


@pytest.mark.parametrize("size", [1, 2, 47, 48])
def test_the_scale_of_a_few_values_is_from_their_median_size(rng, size):
    values = rng.normal(size=size)
    assert ranks.robust_scale_of_few(values) == pytest.approx(1.48 * np.median(np.abs(values)))


def test_scatter_on_cadences_with_gaps_anywhere(rng):
    for size in (2, 32, 33, 34, 65, 500):
        cadence = np.cumsum(1 + (rng.random(size) < 0.1) * rng.integers(1, 4, size))
        cadence[0] = cadence[1] - 1
        flux = rng.normal(size=size)
        assert metrics.scatter(cadence, flux) == 1.48 * np.median(np.abs(np.diff(flux))[np.diff(cadence) == 1])


def test_take_and_widen(rng):
    cadence = gappy(rng, 500)
    values = rng.normal(size=500)
    flags = rng.random(500) < 0.02
    assert_array_equal(arrays.take(values, cadence), values[cadence])
    assert_array_equal(arrays.take_where(values, flags), values[flags])
    assert_array_equal(arrays.widen(flags, 1, 3), [flags[max(0, i - 3) : i + 2].any() for i in range(500)])


def test_gp_likelihood_equals_dense_cholesky(rng):
    cadence = gappy(rng, 200)
    flux = rng.normal(size=cadence.size).cumsum()
    variance = 10 ** rng.uniform(-2, 4, gp.TRIED)
    length = 10 ** rng.uniform(0, 3, gp.TRIED)
    misfit, log_det = gp.likelihood_terms(cadence, flux, variance, length)
    dense = [
        oracles.gp_log_likelihood(cadence, flux, a2**0.5, scale, 1) for a2, scale in zip(variance, length, strict=True)
    ]
    assert_allclose(-0.5 * (misfit + log_det + flux.size * np.log(2 * np.pi)), dense, rtol=1e-9)


def test_breakpoint_scan_equals_dense_cholesky(rng):
    cadence = gappy(rng, 150)
    flux = rng.normal(size=cadence.size) + 6.0 * (cadence > 100)
    kernel = 10 ** rng.uniform([0, 0.5, -0.5], [1, 3, 0.3])
    dense = np.array([oracles.gp_log_likelihood(cadence, flux, *kernel, at) for at in range(flux.size)])
    assert_allclose(gp.breakpoint_ratio(cadence, flux, *kernel), dense - dense[0], atol=1e-7)


def test_gp_hyperparameters_are_near_the_maximum(rng):
    cadence = np.arange(300)
    flux = lfilter([1], [1, -0.95], rng.normal(size=300)) + rng.normal(size=300)
    found = gp.fit_hyperparameters(cadence, flux)

    def cost(logs):
        return -oracles.gp_log_likelihood(cadence, flux, *np.exp(logs))

    assert cost(np.log(found)) < minimize(cost, np.log(found), options={"maxiter": 15}).fun + 1


def test_the_next_candidate_is_the_strongest_eligible_one(rng):
    score = rng.normal(size=1000)
    eligible = rng.choice([0, 1, 1.25], 1000)
    strength = np.abs(score) * eligible
    assert search._next_candidate(score, eligible, 2.0) == (strength.argmax(), pytest.approx(strength.max(), rel=1e-5))
    assert search._next_candidate(score, eligible, strength.max())[1] == 0


def test_scan_outliers_stand_over_the_running_median(rng):
    ratio = rng.chisquare(1, 3000) / 2 + np.linspace(-1, 1, 3000)
    ratio[[700, 2500]] += 30
    excess = ratio - [np.median(ratio[max(1, i - 45) : i + 45]) for i in range(3000)]
    assert_array_equal(gp.outliers(ratio, PER_HOUR), np.flatnonzero(excess > 10 * ratio.std()))
    assert {700, 2500} <= set(gp.outliers(ratio, PER_HOUR))


def stable_taps(rng, order):
    taps = np.ones(1)
    for reflection in rng.uniform(-0.6, 0.6, order):
        taps = np.append(taps, 0) + reflection * np.append(taps, 0)[::-1]
    return taps


def test_lag_products_are_those_of_the_clean_rows(rng):
    steps = rng.normal(size=400)
    clean = rng.random(400) > 0.02
    rows = np.array([steps[t - 9 : t + 1][::-1] for t in range(9, 400) if clean[t - 9 : t + 1].all()])
    products, count = noise.lag_products(steps, clean, 9)
    assert count == len(rows)
    assert_allclose(products, rows.T @ rows, atol=1e-9)


def test_the_whitening_filter_is_recovered_and_stable(rng):
    taps = stable_taps(rng, 4)
    everywhere = np.ones(50_000, bool)
    steps = lfilter([1], taps, rng.normal(size=50_000))
    assert_allclose(noise.whitening_filter(noise.lag_products(steps, everywhere, 4)[0]), taps, atol=0.03)
    growing = 1.01 ** np.arange(300) + rng.normal(size=300)
    assert np.abs(np.roots(noise.whitening_filter(noise.lag_products(growing, everywhere, 8)[0]))).max() <= 1


@pytest.mark.parametrize("size", [11, 17, 60])
def test_score_and_holes_match_the_dense_precision(rng, size):
    taps = stable_taps(rng, 9)
    start = 3
    stop = 3 + size
    dense = oracles.autoregressive_precision(taps, size)
    precision = noise.precision_of(taps)
    steps = rng.normal(size=stop + 4)
    usable = np.ones(stop + 4, bool)
    score = noise.score_of(steps, np.array([[start, stop]]), precision)
    assert_allclose(score[start:stop], dense @ steps[start:stop], atol=1e-7)

    holes = np.array([1, 2, 6, size - 2])
    usable[start + holes] = False
    moves = np.eye(size)[:, holes] - np.eye(size)[:, holes + 1]
    given = steps[start:stop].copy()
    projection = moves @ np.linalg.solve(moves.T @ dense @ moves, moves.T @ dense)
    matrix, local = models.cut_window(score, usable, precision, start, stop, start, stop, PER_HOUR)
    gain = noise.fill_holes(steps, score, usable, precision, start, stop, start, stop)
    assert_allclose(steps[start:stop], given - projection @ given, atol=1e-6)
    assert_allclose(score[start:stop], dense @ steps[start:stop], atol=1e-6)
    assert gain == pytest.approx(given @ dense @ projection @ given)

    free = np.column_stack([moves, np.ones(size)])  # the slope is free too, this near a segment's start
    marginal = dense - dense @ free @ np.linalg.solve(free.T @ dense @ free, free.T @ dense)
    assert_allclose(matrix, marginal, atol=1e-6)
    assert_allclose(local, marginal @ given, atol=1e-6)


@pytest.fixture
def window(rng):
    return oracles.autoregressive_precision(stable_taps(rng, 3), 61), rng.normal(size=61)


def gain_of(matrix, steps, *shapes):
    templates = np.array([np.diff(shape.flux(steps.size), prepend=0) for shape in shapes])
    pull = templates @ matrix @ steps
    heights = np.linalg.solve(templates @ matrix @ templates.T, pull)
    return pull @ heights, heights


@pytest.mark.parametrize("size", [14, 400])
@pytest.mark.parametrize(
    "shape", [Shape(-3, 9, 9), Shape(-3, 9, 10, lead=0.2), Shape(5, 9, 10, 5, 3.5), Shape(-4, 9, 9, -1, 40.0)]
)
def test_rise_and_decay_are_the_differences_of_a_shape(shape, size):
    steps = models.rise_and_decay(size - 9, shape.lead, shape.peak - 9, shape.height, shape.fading, shape.time)
    expected = np.diff(shape.flux(size))[8:]
    assert_allclose(steps, expected[: steps.size])
    assert abs(expected[steps.size :].sum()) <= 0.003 * abs(shape.fading)


def test_best_transit_equals_a_search_of_every_trapezoid(window):
    (matrix, steps) = window
    fits = []
    for ramp, (ingress, egress) in itertools.product((1, 2, 3, 4, 6, 9), itertools.combinations(range(61), 2)):
        if (
            egress - ingress >= max(ramp, 2)
            and egress + ramp <= 61
            and any(30 - ramp <= e <= 31 for e in (ingress, egress))
        ):
            gain, (depth,) = gain_of(matrix, steps, Shape(-1, ingress, ingress + ramp - 1, egress=egress))
            fits += [(gain, depth, ingress, egress, ramp)] if depth > 0 else []
    assert models.best_transit(matrix, matrix @ steps, 30, PER_HOUR) == pytest.approx(max(fits))


def test_best_flare_and_outlier_equal_direct_fits(window):
    matrix, steps = window
    steps = steps + np.diff(Shape(30, 29, 30, 30, 3.5).flux(61), prepend=0)
    flares = [
        (start, peak, time)
        for time in (0.7, 1.3, 2.2, 3.5, 5.5, 9.0, 15.0)
        for peak in range(27, 32)
        for start in (peak - 1, peak)
    ]
    fits = [
        (gain, height, start, peak, height, time)
        for start, peak, time in flares
        for gain, (height,) in [gain_of(matrix, steps, Shape(1, start, peak, 1, time))]
    ]
    assert models.best_flare(matrix, matrix @ steps, 30, PER_HOUR) == pytest.approx(
        max(fit for fit in fits if fit[1] > 0), rel=1e-3
    )
    spikes = [(gain_of(matrix, steps, Shape(1, at, at, 1, 1e-9))[0], at) for at in range(5, 55)]
    assert models.best_outlier(matrix, matrix @ steps, 5, 55) == pytest.approx(max(spikes))


def test_best_recovery_equals_a_direct_fit(window):
    matrix, steps = window
    steps = steps + np.diff(Shape(-400, 10, 10, -200, 16.0).flux(61), prepend=0)
    gain, (height, fading) = gain_of(matrix, steps, Shape(1, 10, 10), Shape(0, 10, 10, 1, 16.0))
    assert models.best_recovery(matrix, matrix @ steps, 10, PER_HOUR) == pytest.approx(
        (gain, height, 10, 10, fading, 16.0)
    )


@pytest.fixture
def regression(rng):
    vectors = rng.normal(size=(8, 600)).cumsum(axis=1) * 10 ** rng.uniform(-4, -2, (8, 1))
    flux = 5e4 + (rng.normal(size=8) * 3e3 * (rng.random(8) < 0.6)) @ vectors + 20 * rng.normal(size=600)
    return vectors, flux


def test_variational_fits_equal_the_direct_form(regression):
    vectors, flux = regression
    fits = detrend.fit_alone(whole(vectors), Points.of(flux, np.ones(600, bool)))
    for k in range(1, 9):
        weights, covariance, _ = oracles.variational_fit(vectors[:k], flux)
        assert_allclose(fits.weights[k - 1, :k], weights, rtol=1e-6, atol=1e-6)
        assert_allclose(fits.covariances[k - 1, :k, :k], covariance, rtol=1e-6)
        assert not fits.weights[k - 1, k:].any()
        assert_allclose(flux - fits.weights[k - 1] @ vectors, flux - weights @ vectors[:k])


@pytest.mark.parametrize("in_gaps", [1.0, 1e9])
def test_a_design_is_as_if_its_vectors_were_summed_on_the_stars_own_cadences(rng, in_gaps):
    cadence = 5 + gappy(rng, 600)
    vectors = in_gaps * rng.normal(size=(4, 620))
    vectors[:, cadence] = own = rng.normal(size=(4, cadence.size))
    vectors[:, :3] = np.nan
    found = design.Basis(vectors).on(among(cadence, 620))
    assert_allclose(found.gram, own @ own.T, atol=1e-10)
    assert_allclose(found.sums, own.sum(axis=1), atol=1e-10)
    edges = np.array([0, 9, 9, 300, 640])
    between = [own[:, (low <= cadence) & (cadence < high)].sum(axis=1) for low, high in itertools.pairwise(edges)]
    assert_allclose(found.sums_between(edges), between, atol=1e-10)


@pytest.mark.parametrize("unit", [1e-55, 1.0, 1e55])
def test_the_metrics_for_each_k_are_those_of_its_residuals(regression, rng, unit):
    vectors, flux = regression
    vectors = vectors + 1e3  # far from zero, which float32 must not notice
    cadence = gappy(rng, 600)
    points = Points.of(unit * flux, among(cadence, 600))
    weights = np.tril(rng.normal(size=(8, 8))) * 1e3
    measured = detrend.metrics_by_k(design.Basis(vectors).on(points.fitted), points, unit * weights)
    for found, curve in zip(measured.T / unit, flux - weights @ vectors, strict=True):
        ordered = np.sort(curve[cadence])
        span = ordered[int(0.95 * cadence.size)] - ordered[int(0.05 * cadence.size)]
        changes = np.diff(curve[cadence])[np.diff(cadence) == 1]
        assert_allclose(found, [span, 1.48 * np.median(np.abs(changes))], rtol=1e-5)


def test_the_variational_bound_never_falls(regression):
    vectors, flux = regression
    x = np.column_stack([vectors.T / vectors.std(), np.ones(600)])
    bounds = variational.solve(x.T @ x, x.T @ (flux - flux.mean()) / flux.std(), 600)[2]
    assert bounds.size > 2 and (np.diff(bounds) >= 0).all()
    assert_allclose(bounds, oracles.variational_fit(vectors, flux)[2], rtol=1e-8)


def test_nested_models_and_their_errors(regression, rng):
    vectors, _ = regression
    root = rng.normal(size=(8, 8))
    weights = rng.normal(size=8)
    centred = vectors - vectors.mean(axis=1, keepdims=True)
    covariance = root @ root.T
    fits = detrend.nest(whole(vectors), weights, covariance)
    mapping = np.linalg.lstsq(centred[:3].T, centred.T)[0]
    assert_allclose(fits.weights[2, :3], mapping @ weights, rtol=1e-6)
    assert_allclose(fits.covariances[2, :3, :3], mapping @ covariance @ mapping.T, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-55, 1.0, 1e55])
@pytest.mark.parametrize(("count", "rank"), [(1, 1), (7, 7), (8, 8), (8, 3), (8, 0)])
def test_the_models_variance_is_that_of_its_weights(regression, rng, count, rank, unit):
    vectors, _ = regression
    fitted = among(gappy(rng, 600), 600)
    root = rng.normal(size=(rank, count))
    centred = (vectors - vectors[:, fitted].mean(axis=1, keepdims=True))[:count]
    expected = np.sqrt(((root @ centred) ** 2).sum(axis=0))
    found = np.sqrt(detrend.model_variance(design.Basis(vectors).on(fitted), unit**2 * root.T @ root))
    assert_allclose(found / unit, expected, rtol=1e-5, atol=1e-6 * expected.max())


@pytest.mark.parametrize(
    ("ranges", "expected"),
    [([90, 40, 10.2, 10, 10.1, 9.9, 10, 9.8], 3), ([9, 7, 5, 5, 5, 5, 5, 5], 3), ([5] * 8, 1), ([90, 10], 2)],
)
def test_k_is_where_the_range_levels_off(ranges, expected):
    assert detrend.plateau(np.array(ranges, float), 8) == expected


def test_k_is_lowered_while_the_scatter_rises():
    assert detrend.without_added_noise(4, np.array([1.0, 1.1, 1.2, 1.3]), 1.0) == 2
    assert detrend.without_added_noise(3, np.array([2.0, 2.0, 2.0]), 1.0) == 1


@pytest.mark.parametrize("level", [3e4, -40.0])
def test_metrics_equal_their_definitions(rng, level):
    seen = gappy(rng, 1200)
    flux = np.full(1200, np.nan)
    flux[seen] = level + 3 * rng.standard_t(3, seen.size) + 20 * np.sin(seen / 70)
    flux[1000:1060] = flux[1062:1130] = np.nan  # an island too small for a quadratic
    time = 500 + np.arange(1200) * 0.0204336 + 2e-3 * np.sin(np.arange(1200) / 3000)
    settings = arc2lake.Settings(jumps=False, detrend=False)
    result = arc2lake.correct_light_curve(flux, time=time, crowdsap=0.8, flfrcsap=0.9, settings=settings)
    uncrowded = (flux - 0.2 * np.nanmedian(flux)) / 0.9
    assert_allclose(result["flux"], uncrowded)
    for name, value in (
        ("sigma", oracles.sigma(uncrowded)),
        ("range", oracles.flux_range(uncrowded)),
        ("cdpp", oracles.cdpp(time, uncrowded)),
    ):
        assert_allclose(result[name].sel(stage=["sap", "jump", "arc2"]), value, rtol=1e-6)


def test_added_variance_is_that_of_the_noise_put_in(rng):
    before = rng.normal(size=20_000)
    noise_in = 0.5 * rng.normal(size=20_000)
    before[::50] = noise_in[7::50] = np.nan
    assert metrics.added_variance(before, before + noise_in, 10.0) == pytest.approx(0.5, rel=0.15)


def test_sketches_give_the_correlation_of_slow_signals(rng):
    cadence = gappy(rng, 4000)
    curves = rng.normal(size=(6, 3)) @ np.sin(cadence / np.array([[300], [500], [900]])) + 0.3 * rng.normal(
        size=(6, cadence.size)
    )
    direct = (np.abs(np.corrcoef(curves)).sum(axis=1) - 1) / 5
    assert_allclose(
        scores.shared_correlation(np.array([scores.sketch(cadence, c, 4000) for c in curves])), direct, atol=0.01
    )


@pytest.fixture
def binned(rng):
    """A star with a rotation signal, a slow wave, one stray bin, gaps, and three vectors."""
    bins = gappy(rng, spectral.BINS)
    vectors = rng.normal(size=(3, bins.size)).cumsum(axis=1) / 10
    vectors -= vectors.mean(axis=1, keepdims=True)
    flux = (
        [2.0, -1.0, 0.5] @ vectors + 0.3 * np.sin(bins / 3) + 2 * np.sin(bins / 70) + 0.1 * rng.normal(size=bins.size)
    )
    flux[bins.size // 3] += 3
    return spectral.Binned(bins, flux - flux.mean(), vectors, 0.01)


def test_binning_takes_means_and_drops_bins_that_are_mostly_empty(rng):
    cadence = 7 + gappy(rng, 3000)
    flux = 50 + rng.normal(size=cadence.size)
    given = rng.normal(size=(2, 3010))
    vectors = given[:, cadence]
    star = spectral.bin_star(design.Basis(given).on(among(cadence, 3010)), cadence, flux, 50.0, 1.0)
    number = (cadence - cadence[0]) // 19
    counts = np.bincount(number)
    assert_array_equal(star.bins, np.flatnonzero(counts >= np.median(counts[counts > 0]) / 2))
    means = np.array([[curve[number == one].mean() for one in star.bins] for curve in (flux / 50, *vectors)])
    assert_allclose([star.flux, *star.vectors], means - means.mean(axis=1, keepdims=True), atol=1e-12)


def test_noise_precision_is_the_dense_inverse_with_a_free_level(rng):
    index = gappy(rng, spectral.BINS)
    by_lag = rng.random(len(spectral.WAVES)) ** 8 @ spectral.WAVES + 0.1 * np.eye(1, spectral.BINS)[0]
    excess = 5 * rng.random(index.size) * (rng.random(index.size) < 0.1)
    covariance = by_lag[np.abs(index[:, None] - index)] + np.diag(excess)
    in_all_bins = np.full(spectral.BINS, np.inf)
    in_all_bins[index] = excess
    expected = np.zeros((spectral.BINS, spectral.BINS))
    expected[np.ix_(index, index)] = np.linalg.inv(covariance + 1e6)
    inverse, log_det = stationary.toeplitz_inverse(by_lag)
    freed, log_freed = stationary.freed_rows(inverse, in_all_bins)
    assert_allclose(inverse - freed.T @ freed, expected, atol=1e-5)
    assert log_det + log_freed == pytest.approx(np.linalg.slogdet(covariance + 1e6)[1] - np.log(1e6), abs=1e-4)


@pytest.mark.parametrize("rows", [1, 2, 5, 7])
def test_products_and_lag_sums_of_any_shape(rng, rows):
    left, right = rng.normal(size=(rows, 9 + rows)), rng.normal(size=(8 - rows, 9 + rows))
    assert_allclose(stationary.products(left, right), left @ right.T, atol=1e-12)
    expected = sum(np.correlate(row, row, "full")[row.size - 1 :] for row in left)
    assert_allclose(stationary.lag_sums(left), expected, atol=1e-12)


def test_unshrunk_weights_are_least_squares_with_a_free_level(binned):
    weights, variance = spectral.least_squares(binned)
    direct, squares, *_ = np.linalg.lstsq(np.vstack([binned.vectors, np.ones(binned.bins.size)]).T, binned.flux)
    assert_allclose(weights, direct[:3], atol=1e-7)
    assert variance == pytest.approx(squares[0] / binned.bins.size)


@pytest.mark.parametrize("slow_term", [False, True])
@pytest.mark.parametrize("width", [0.1, 3.0])
def test_the_fit_under_a_prior_equals_its_dense_form(binned, rng, slow_term, width):
    root = rng.normal(size=(3, 3))
    mean = rng.normal(size=3)
    prior_precision = (root @ root.T + np.eye(3)) / width**2
    found = spectral.infer(binned, mean, prior_precision, slow_term=slow_term)
    weights, covariance, log_evidence = oracles.spectral_fit(binned, mean, prior_precision, slow_term)
    assert_allclose(found.weights, weights, rtol=1e-5, atol=1e-6)
    assert_allclose(found.covariance, covariance, rtol=1e-5, atol=1e-9)
    assert found.log_evidence == pytest.approx(log_evidence, abs=1e-4)


def test_a_repeated_vector_does_not_spoil_the_fit_of_a_star_with_little_noise(rng):
    for _ in range(20):
        vectors = rng.normal(size=(8, spectral.BINS)).cumsum(axis=1)
        vectors[3] = vectors[1]
        vectors -= vectors.mean(axis=1, keepdims=True)
        signal = rng.normal(size=8) @ vectors
        star = spectral.Binned(np.arange(spectral.BINS), signal + 1e-3 * rng.normal(size=signal.size), vectors, 1e-6)
        found = spectral.infer(star, np.zeros(8), np.eye(8), slow_term=False)
        assert_allclose(found.weights @ vectors, signal, atol=1e-3 * signal.std())


@pytest.mark.parametrize("size", [50, 1500])
def test_departures_are_from_lines_through_block_medians(rng, size):
    cadence = gappy(rng, size)
    flux = rng.normal(size=cadence.size).cumsum()
    count = max(3, round(cadence.size / (48 * PER_HOUR)))
    edges = np.arange(count + 1) * cadence.size // count
    middles = (edges[:-1] + edges[1:]) // 2
    medians = [np.sort(block)[block.size // 2] for block in np.split(flux, edges[1:-1])]
    line = make_interp_spline(cadence[middles], medians, k=1)
    departure, change = baseline.departures(cadence, flux, PER_HOUR)
    assert_allclose(departure, flux - line(cadence), atol=1e-9)
    piece = (np.searchsorted(middles, np.arange(cadence.size), "right") - 1).clip(0, count - 2)
    assert_allclose(change, np.abs(np.diff(medians))[piece])


def test_excursions_are_the_runs_that_are_tall_and_large(rng):
    departure = np.repeat(rng.standard_t(1, 300), 2) + rng.normal(size=600)
    change = 3 * rng.random(600)
    sides = np.sign(departure) * (np.abs(departure) > outliers.FOOT)
    runs = np.split(np.arange(600), np.flatnonzero(np.diff(sides)) + 1)
    expected = [
        [run[0], run[-1] + 1]
        for run in runs
        if sides[run[0]] and (abs(departure[run]) - change[run]).max() > (8 if abs(departure[run].sum()) > 30 else 12)
    ]
    assert expected and outliers.excursions(departure, change, 1.0, 30.0, 12.0).tolist() == expected


@pytest.mark.parametrize(("width", "is_struck"), [(1, False), (1, True), (4, False)])
def test_the_dropout_grid_equals_direct_fits(rng, width, is_struck):
    size = 60
    first = 20
    times = np.array([2.0, 9.0])
    shares = np.array([0.0, 0.4, 1.0])
    matrix = oracles.autoregressive_precision([1, 0.5, 0.2], size)
    steps = rng.normal(size=size) - 9 * (np.arange(size) == first)
    grid = dropout.fit_grid(matrix, matrix @ steps, first, width, is_struck, times, shares, -1.0)
    since = np.arange(-1, size) - first + 1
    for (row, time), (column, share) in itertools.product(enumerate(times), enumerate(shares)):
        fall = (since / width).clip(0, 1) + share * np.expm1(-(since - width).clip(0, int(6 * time) + 1) / time)
        design = np.diff([fall, since == 0] if is_struck else [fall])
        height = np.linalg.solve(design @ matrix @ design.T, design @ matrix @ steps)[0]
        variance = np.linalg.inv(design @ matrix @ design.T)[0, 0]
        assert grid.heights[row, column] == pytest.approx(height)
        assert grid.gains[row, column] == pytest.approx(min(height, 0) ** 2 / variance)


def test_context_distance_equals_a_direct_comparison(rng):
    steps = rng.normal(size=80)
    at = 30
    lags = np.array([-4, -3, -2, 1, 2, 3, 4])
    expected = [((steps[i + lags] - steps[at + lags]) ** 2).sum() if 4 <= i < 76 else np.inf for i in range(80)]
    assert_allclose(lookalikes.context_distance(steps, at, 4), expected)


def test_disagreement_equals_its_definition(rng):
    curves = np.where(rng.random((2, 300)) < 0.1, np.nan, rng.normal([[100], [80]], size=(2, 300)))
    ours, theirs = (curve / curve.mean() for curve in curves[:, np.isfinite(curves).all(axis=0)])
    assert scores.disagreement(*curves) == pytest.approx((ours - theirs).std())
    assert np.isnan(scores.disagreement(curves[0], np.full(300, np.nan)))


def test_the_cdpp_keeps_its_meaning_at_another_cadence_length(rng):
    cadence = np.arange(20_000)
    per_hour = 30.0
    flux = rng.normal(size=cadence.size)
    weights = metrics.smoothing_weights(cadence, per_hour)
    found = metrics.cdpp(cadence, cadence / per_hour / 24, flux, weights, per_hour)
    assert found == pytest.approx(1 / np.sqrt(6.5 * per_hour), rel=0.3)
