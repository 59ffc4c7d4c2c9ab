"""The kernels that sift and mark cadences, each against its slow, obvious form, on seeded random input."""

import itertools
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from arc2lake.science import block, metrics, star
from arc2lake.science.jumps import eclipses, models, noise, search
from arc2lake.science.numerics import arrays, bins, ranks
from arc2lake.science.pointing import track, transients
from tests.science import oracles

SIZE = 400


@pytest.fixture(params=range(5))
def rng(request):
    return np.random.default_rng(request.param)


def with_missing(rng, shape):
    return np.where(rng.random(shape) < 0.1, rng.choice([np.nan, np.inf, -np.inf], shape), rng.normal(size=shape))


def test_cadences_without_flux_are_blanked(rng):
    flux = with_missing(rng, (3, SIZE))
    pdc = rng.random((3, SIZE))
    quality = rng.integers(0, 16, flux.shape).astype("int32")
    is_flagged = quality & 6 != 0
    is_lost = is_flagged | ~np.isfinite(flux)
    expected = np.where([is_lost, is_flagged], np.nan, [flux, pdc])
    block._blank_missing(flux, pdc, quality, 6)
    assert_array_equal([flux, pdc], expected)


def test_usable_cadences_are_finite_unflagged_and_unprotected(rng):
    flux = with_missing(rng, SIZE)
    quality = rng.integers(0, 16, SIZE).astype("int32")
    protected = rng.random(SIZE) < 0.2
    assert_array_equal(star._usable(flux, quality, 9, protected), np.isfinite(flux) & (quality & 9 == 0) & ~protected)


def test_totals_levels_and_medians(rng):
    values = rng.normal(size=SIZE)
    assert arrays.total(values) == pytest.approx(values.sum())
    for count in (1, 6, 7, SIZE):
        assert ranks.median_of_largest(values, count) == pytest.approx(np.median(np.sort(values)[-count:]))
    for shifted in values + np.arange(-2, 2, 0.1)[:, None]:
        assert metrics.has_level(shifted) == (min(np.mean(shifted < 0), np.mean(shifted > 0)) <= 0.1)


@pytest.mark.parametrize("lead", [0, 4])
def test_a_bin_has_the_mean_of_its_usable_cadences_if_it_is_half_full(rng, lead):
    values = rng.normal(size=SIZE)
    usable = rng.random(SIZE) < 0.6
    number = (np.arange(SIZE) + lead) // 7
    members = [values[usable & (number == one)] for one in np.unique(number)]
    assert_allclose(
        bins.bin_means(values, usable, 7, lead), [one.mean() if one.size > 3 else np.nan for one in members]
    )


def test_differences_are_those_of_each_interpolated_segment(rng):
    flux = rng.normal(size=SIZE)
    usable = rng.random(SIZE) < 0.7
    known = np.flatnonzero(usable)
    expected = np.zeros(SIZE)
    edges = []
    for segment in np.split(known, np.flatnonzero(np.diff(known) > 3) + 1):
        if segment[-1] - segment[0] >= noise.SHORTEST_SEGMENT:
            edges.append([segment[0] + 1, segment[-1] + 1])
            filled = np.interp(np.arange(segment[0], segment[-1] + 1), segment, flux[segment])
            expected[slice(*edges[-1])] = np.diff(filled)
    steps, segments = noise.differences(flux, usable, 2)
    assert_allclose(steps, expected)
    assert edges and segments.tolist() == edges


def test_peaks_are_noticed_and_left_out_until_half_the_rows_are_lost(rng):
    score = rng.normal(size=SIZE)
    searched = rng.random(SIZE) < 0.9
    for limit in np.sort(np.abs(score))[-30:]:
        assert noise._has_peak(score, searched, limit) == (np.abs(score[searched]) > limit).any()
    peaks = rng.permutation(SIZE)[:100]
    lost = [{row for peak in peaks[:count] for row in range(peak, min(peak + 6, SIZE))} for count in range(101)]
    taken = next(count for count, rows in enumerate(lost) if len(rows) > searched.sum() / 2)
    assert_array_equal(noise._without_peaks(searched, peaks, 5), searched & ~np.isin(np.arange(SIZE), peaks[:taken]))


def test_adding_steps_keeps_the_score_that_of_the_dense_precision(rng):
    taps = np.poly(rng.uniform(-0.6, 0.6, 3))
    dense = oracles.autoregressive_precision(taps, 60)
    steps = rng.normal(size=60)
    score = dense @ steps
    change = rng.normal(size=8)
    first = int(rng.choice([0, 20, 52]))
    expected = steps + np.pad(change, (first, 52 - first))
    noise.add_steps(steps, score, noise.precision_of(taps), change, first, 0, 60)
    assert_allclose([steps, score], [expected, dense @ expected], atol=1e-9)


@pytest.mark.parametrize(("is_outlier", "shape"), [(False, [1]), (True, [1, -1])])
def test_marginalising_a_template_is_the_dense_projection(rng, is_outlier, shape):
    matrix = np.cov(rng.normal(size=(20, 60)))
    steps = rng.normal(size=20)
    score = matrix @ steps
    assert_allclose(models.step_significance(matrix, score), score / np.sqrt(np.diag(matrix)))
    template = np.pad(shape, (7, 13 - len(shape)))
    expected = matrix - np.outer(matrix @ template, matrix @ template) / (template @ matrix @ template)
    gain = steps @ (matrix - expected) @ steps
    assert models.marginalise(matrix, score, models.sudden(is_outlier), 7) == pytest.approx(gain)
    assert_allclose(matrix, expected, atol=1e-12)
    assert_allclose(score, expected @ steps, atol=1e-12)


def test_only_lone_spikes_are_clipped(rng):
    flux = rng.standard_t(1.5, SIZE)
    usable = rng.random(SIZE) < 0.9
    expected = usable.copy()
    for at in range(1, SIZE - 1):
        before, middle, after = flux[at - 1 : at + 2]
        stands_out = min(abs(middle - before), abs(middle - after)) > max(3.0, 2 * abs(after - before))
        left_the_flux_lower = middle > before and before - after > 1.5
        if stands_out and usable[at - 1] and usable[at + 1] and not left_the_flux_lower:
            expected[at] = False
    assert (expected != usable).any()
    assert_array_equal(search._clip(flux, usable, 3.0), expected)


def test_eclipses_are_the_steep_falls_that_a_steep_rise_follows(rng):
    """Each change is a letter: F and R are steep, f and r are sloping. An eclipse is then a pattern of letters."""
    sizes = {"F": -2 * eclipses.STEEP_SIGMA, "f": -1.01 * eclipses.SLOPING_SIGMA, ".": 0.0}
    sizes |= {"R": -sizes["F"], "r": -sizes["f"]}
    longest = round(eclipses.LONGEST_FLOOR_HOURS * 2.0)
    shapes = ["fFFF..RRRrr", "FFRR", "F..R", "ff..rr", "RR", "FF" + "." * 2 * longest + "RR"]
    letters = "." * 20 + "".join(shape + "." * 20 for shape in rng.permutation(shapes * 2))
    expected = np.zeros(len(letters), bool)
    found = list(re.finditer(rf"f*FF+\.{{0,{longest}}}RR+r*", letters))
    for match in found:
        expected[match.start() - eclipses.MARGIN_CADENCES : match.end() - 1 + eclipses.MARGIN_CADENCES] = True
    flux = np.cumsum([3.0 * sizes[letter] for letter in letters])
    inside, count = eclipses.find_eclipses(flux, np.ones(flux.size, bool), 3.0, 2.0)
    assert count == len(found) == 4
    assert_array_equal(inside, expected)


def test_positions_are_centred_and_their_moves_measured(rng):
    position = rng.normal(0, track.LARGEST_SHIFT / 2, (2, SIZE))
    has_flux = rng.random(SIZE) < 0.9
    cadence = np.flatnonzero(has_flux)
    assert_allclose(track._moves(position, cadence), np.hypot(*np.diff(position[:, cadence])))
    centred = position - [[0.3], [-0.2]]
    measured = has_flux & (np.hypot(*centred) < track.LARGEST_SHIFT)
    between = has_flux & np.pad(measured[:-2] & measured[2:], 1)
    assert_array_equal(track._centre(position, has_flux, 0.3, -0.2), [measured, measured | between])
    assert_allclose(position, centred)


def test_a_box_is_taken_unless_it_touches_an_earlier_one(rng):
    starts = rng.integers(0, SIZE - 12, 80)
    widths = rng.integers(1, 13, 80)
    taken = []
    for start, width in zip(starts, widths, strict=True):
        if all(start > other.stop or start + width < other.start for other in taken):
            taken.append(range(start, start + width))
    assert np.flatnonzero(transients._without_overlap(starts, widths, SIZE)).tolist() == sorted(itertools.chain(*taken))
