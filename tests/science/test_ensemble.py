"""Priors from a channel's stars, and vectors from the lake."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

import arc2lake
from arc2lake import Arc2LakeError, Settings
from arc2lake.codes import PriorUsed, Status
from arc2lake.missions.kepler import LONG_CADENCE_DAYS
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.pipeline.correct.channels import MOST_LEARNED_FROM
from arc2lake.science.channel import channel_from, derive_vectors, learn_prior
from arc2lake.science.numerics.bins import Bins
from arc2lake.science.star import per_hour
from tests.helpers import assert_same_lake, group, method_for, suns

METHOD = method_for(jumps=False)
BOTH = Settings(prior="ensemble", derive_cbvs=True)

BINS = Bins.of(0, KEPLER_LONG.span(9).extent.size, per_hour(LONG_CADENCE_DAYS))


def error(sun, star, channel):
    return np.nanstd((METHOD.correct(star, channel).flux - sun.ideal_flux) * sun.flfrcsap / sun.level)


@pytest.mark.slow
def test_the_prior_halves_the_error_of_rotating_stars_and_spares_quiet_ones():
    detector, pairs = suns(2000, 0, rotation=0.4)
    alone = channel_from(detector.vectors, 8, BINS)
    learned = replace(alone, prior=learn_prior(METHOD, [star for _, star in pairs[:MOST_LEARNED_FROM]], alone))
    errors = np.array([[error(*pair, channel) for channel in (alone, learned)] for pair in pairs])
    rotates = np.array([np.isfinite(sun.rotation_period) for sun, _ in pairs])
    rotating, quiet = (np.median(errors[chosen], axis=0) for chosen in (rotates, ~rotates))
    assert rotating[1] <= 0.5 * rotating[0]
    assert quiet[1] <= quiet[0]


def test_stars_that_the_fit_harms_disagree_with_pdc():
    detector, pairs = suns(300, 3, rotation=0.5)
    channel = channel_from(detector.vectors, 8, BINS)
    disagreement = np.array([METHOD.correct(star, channel).pdc_disagreement for _, star in pairs])
    errors = np.array([error(sun, star, channel) for sun, star in pairs])
    is_harmed = errors > [sun.systematics.std() for sun, _ in pairs]
    assert np.median(errors[disagreement.argsort()[-20:]]) > 3 * np.median(errors)
    assert is_harmed.any() and disagreement[is_harmed].min() > np.quantile(disagreement, 0.8)


@pytest.mark.slow
def test_the_report_points_to_the_prior_where_it_helps(folder, new, on, tmp_path):
    arc2lake.simulate(folder, stars=100, quarter=9, seed=2, rotation=0.4)
    arc2lake.run(folder, new, **on)
    arc2lake.correct(new, name="prior", settings=Settings(prior="ensemble"), **on)
    pointed = [star["target"] for star in arc2lake.report(new, tmp_path / "r.html")["in_doubt"] if star["try_ensemble"]]
    before, after = (group(new, name, 9)["pdc_disagreement"].sel(target=pointed) for name in ("arc2", "prior"))
    assert len(pointed) >= 3 and after.median() < 0.5 * before.median()
    assert "try --prior ensemble" in (tmp_path / "r.html").read_text()
    assert not any(star["try_ensemble"] for star in arc2lake.report(new, name="prior")["in_doubt"])


@pytest.mark.parametrize("centre", [(0.0, 20.0), (123.0, -90.0), (359.0, 88.0)])
def test_the_prior_is_as_good_across_right_ascension_zero_and_at_a_pole(centre):
    detector, pairs = suns(150, 5)
    alone = channel_from(detector.vectors, 8, BINS)

    def misses(ra, dec):
        frame = SkyCoord(ra, dec, unit="deg").skyoffset_frame()
        placed = SkyCoord(5 * np.array([sun.position for sun, _ in pairs]), unit="deg", frame=frame).icrs
        traits = np.column_stack([[sun.mag for sun, _ in pairs], placed.ra.deg, placed.dec.deg])
        stars = [star._replace(ra=ra, dec=dec) for (_, star), (_, ra, dec) in zip(pairs, traits, strict=True)]
        predicted = learn_prior(METHOD, stars, alone).mean(traits) @ np.nan_to_num(alone.vectors)
        return np.mean(
            [(one - sun.systematics)[detector.observed].std() for one, (sun, _) in zip(predicted, pairs, strict=True)]
        )

    assert misses(*centre) == pytest.approx(misses(180.0, 0.0), rel=0.03)


def test_a_quiet_star_unlike_its_channel_is_still_corrected():
    detector, pairs = suns(100, 1)
    alone = channel_from(detector.vectors, 8, BINS)
    learned = replace(alone, prior=learn_prior(METHOD, [star for _, star in pairs], alone))
    sun, star = pairs[0]
    odd = star._replace(flux=star.flux + 0.03 * sun.level * (detector.trends[1] - detector.trends[0]))
    assert error(sun, odd, learned) < 1.5 * error(sun, odd, alone)


@pytest.mark.parametrize("use_prior", [False, True])
def test_weight_uncertainties_match_the_scatter_over_noise(use_prior):
    detector, pairs = suns(60, 2)
    channel = channel_from(detector.trends, 3, BINS)
    rng = np.random.default_rng(0)
    if use_prior:
        channel = replace(channel, prior=learn_prior(METHOD, [star for _, star in pairs], channel))
    sun, star = pairs[0]
    clean = star.flux - sun.noise - sun.level * sun.systematics
    method = method_for(jumps=False, max_cbvs=3, n_cbv=3)
    clean += sun.level * (detector.trends[:3] @ sun.systematics / clean.size) @ detector.trends[:3]
    results = [
        method.correct(star._replace(flux=clean + sun.error * rng.normal(size=clean.size)), channel) for _ in range(100)
    ]
    ratio = np.std([one.weights for one in results], axis=0) / np.mean([one.weights_err for one in results], axis=0)
    assert (ratio > 0.6).all() and (ratio < 1.3).all()
    assert np.nanmax(results[0].flux_err) == pytest.approx(sun.error / sun.flfrcsap)


@pytest.mark.slow
def test_derived_vectors_do_as_well_and_hold_no_stars_own_signal():
    detector, pairs = suns(150, 3, rotation=0.3, transits=0.1, dropouts=0.2)
    loud = np.sin(detector.time / 1.9)
    stars = [star for _, star in pairs]
    stars[0] = stars[0]._replace(flux=stars[0].flux * (1 + 0.05 * loud))
    vectors, made_from = derive_vectors(method_for(), stars)
    assert 3 <= len(vectors) <= 8 and stars[0].target not in made_from
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(len(vectors)), atol=1e-9)
    method = method_for()
    quiet = [star for sun, star in pairs[1:] if not sun.signal.any()]
    ours, theirs = (
        [method.correct(star, channel_from(basis, 8, BINS)) for star in quiet] for basis in (vectors, detector.vectors)
    )
    for metric in ("range", "cdpp"):
        assert (
            np.median([getattr(a, metric)[-1] / getattr(b, metric)[-1] for a, b in zip(ours, theirs, strict=True)])
            < 1.05
        )
    seen = detector.observed
    assert max(abs(np.corrcoef(one.flux[seen], loud[seen])[0, 1]) for one in ours) < 0.15


def test_stars_that_share_nothing_give_no_vectors():
    _, pairs = suns(30, 4)
    stars = [star._replace(flux=sun.level + sun.noise) for sun, star in pairs]
    assert derive_vectors(METHOD, stars)[0].shape[0] == 0


def test_ensemble_results_do_not_depend_on_chunking_or_order_and_additions_are_reported(files, cbv, on, tmp_path):
    whole = tmp_path / "whole"
    grown = tmp_path / "grown"
    arc2lake.run(files, whole, cbv=cbv, settings=BOTH, **on)
    arc2lake.run(files[1::2] + files[10::2], grown, cbv=cbv, settings=BOTH, shard_size=7, **on)
    notes = arc2lake.ingest(files, grown, **on).notes
    assert "q01/arc2: it learned from the stars of channel 5, which have changed." in notes
    assert arc2lake.status(grown)["groups"]["q01/arc2"]["outdated_channels"] == [5]
    summary = arc2lake.correct(grown, settings=BOTH, **on)
    assert (summary.corrected, summary.reused) == (25, 25) and "every star of channel 5" in str(summary)
    assert_same_lake(grown, whole, ("cbv", "arc2", "arc2.cbv"))

    derived = group(whole, "arc2.cbv")
    ingested = group(whole, "cbv")
    assert (derived.attrs["origin"], ingested.attrs["origin"]) == ("derived", "ingested")
    assert (derived["n_stars"] >= 8).all() and (group(whole)["prior"] == PriorUsed.ENSEMBLE).all()
    assert (arc2lake.inject(whole, "transits", trials=4, **on)["pearson"] > 0.9).all()


def test_a_small_channel_gets_the_broad_prior(files, cbv, lake, new, on):
    summary = arc2lake.run(files[1::2] + files[:6:2], new, cbv=cbv, settings=Settings(prior="ensemble"), **on)
    result = group(new)
    small = result.isel(target=(result["channel"] == 5).values)
    assert "3 stars got a broad prior" in str(summary)
    assert (small["prior"] == PriorUsed.BROAD).all() and (result["prior"] == PriorUsed.ENSEMBLE).sum() == 25
    assert (small["cdpp"] < 1.05 * group(lake)["cdpp"].sel(target=small["target"])).all()


def test_deriving_is_refused_below_a_stated_number_of_stars(files, folder, new, on, cli):
    for path in files[:8]:
        shutil.copy(path, folder)
    result = cli("run", folder, "--lake", new, "--cbv", "derive")
    assert result.exit_code == 1 and "at least 20 stars in a channel, but Q1 has at most 4" in result.stderr
    with pytest.raises(Arc2LakeError, match="at least 20"):
        arc2lake.correct(new, settings=BOTH, **on)
    summary = arc2lake.run(files[1::2], new, settings=BOTH, **on)
    assert summary.failed == {"no_cbvs": 4} and "no CBVs could be derived for channel 5" in str(summary)
    assert (group(new)["status"] == Status.OK).sum() == 25


def test_scores_show_systematics_left_in_and_noise_put_in(own_lake, on):
    arc2lake.correct(own_lake, name="bare", settings=Settings(detrend=False), **on)
    arc2lake.correct(own_lake, name="all", settings=Settings(n_cbv=8), **on)
    bare, usual, overfitted = (group(own_lake, name) for name in ("bare", "arc2", "all"))
    assert bare["residual_correlation"].median() > 5 * usual["residual_correlation"].median()
    assert not bare["added_noise"].where(bare["n_jumps"] == 0, 0).any() and overfitted["added_noise"].max() > max(
        20, usual["added_noise"].median()
    )
