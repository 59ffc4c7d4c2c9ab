"""What the join keeps and removes, in simulated stars."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.timeseries import LombScargle

import arc2lake
from arc2lake import Ephemeris, Settings
from arc2lake.codes import Suspicion
from tests.helpers import edited
from tests.joining.conftest import CALM
from tests.joining.scoring import error, means, relative_error, true_flux

pytestmark = pytest.mark.filterwarnings("ignore:.*is suspect")


def joined(lake, targets, **options):
    return list(arc2lake.open_stars(lake, list(targets), joined=True, **options).values())


def changed(sky, target, folder, change):
    """One star's files, with `change` of each table."""
    folder.mkdir(exist_ok=True)
    for path in sky.glob(f"*{target}*lc.fits"):
        edited(path, folder / path.name, lambda units: change(units[1]))
    return folder


@pytest.mark.parametrize("name", ["arc2", "ensemble", "none"])
def test_slow_signals_come_back_through_years_of_kepler(years, name):
    stars = joined(years.lake, years.varying, name=name)
    stitched = arc2lake.open_stars(years.lake, list(years.varying), name=name).values()
    assert np.median([relative_error(star, years.truth) for star in stars]) < 0.3
    assert np.median([relative_error(star, years.truth) for star in stitched]) > 0.7
    ratios = [error(star, years.truth) / np.sqrt(float((star["trend_err"] ** 2).mean())) for star in stars]
    assert 0.4 < np.median(ratios) < 2


@pytest.mark.parametrize("name", ["arc2", "ensemble", "none"])
def test_a_quiet_star_stays_quiet_and_gets_no_peak_at_the_year(years, name):
    stars = joined(years.lake, years.quiet, name=name)
    assert len(stars) > 3
    for star in stars:
        seen = star.dropna("cadence", subset=["flux"])
        periodogram = LombScargle(seen["time"].values, seen["flux"].values)
        amplitudes = [np.hypot(*periodogram.model_parameters(cycles / 372.5)[1:]) for cycles in (1, 2, 3, 4)]
        assert max(amplitudes) < 1e-4 and error(star, years.truth, days=3) < 2e-4


def test_slow_signals_come_back_through_tess_and_quiet_stars_stay_quiet(sectors):
    first_year = {"sectors": range(1, 7)}
    assert (
        np.median([relative_error(one, sectors.truth) for one in joined(sectors.lake, sectors.varying, **first_year)])
        < 0.2
    )
    for star in joined(sectors.lake, sectors.quiet, **first_year):
        assert error(star, sectors.truth) < 4e-4 and not star["suspect_reasons"] & Suspicion.LONG_GAP


def test_the_level_across_a_year_away_is_marked_as_unknown(sectors):
    target = sectors.quiet[0]
    with pytest.warns(UserWarning, match="level cannot be known across a long gap"):
        star = arc2lake.open_star(sectors.lake, target, joined=True)
    assert star["suspect"] and star["suspect_reasons"] & Suspicion.LONG_GAP
    before = arc2lake.open_star(sectors.lake, target, joined=True, sectors=range(1, 7))
    assert star["trend_err"][star["sector"] == 28].median() > max(0.005, 4 * before["trend_err"].median())


def test_a_few_quarters_without_vectors_are_marked_as_unsure_and_three_years_are_not(years):
    def share_unsure(**spans):
        stars = joined(years.lake, years.varying, name="none", **spans)
        return np.mean([bool(star["suspect_reasons"] & Suspicion.JOIN_UNSURE) for star in stars])

    assert share_unsure(quarters=[3, 4]) >= 0.5 and share_unsure() < 0.25


@pytest.mark.parametrize("vectors", [True, False])
def test_transits_and_flares_keep_their_size_at_both_ends_of_a_large_drift(years, tmp_path, on, vectors):
    def events(time):
        return -0.01 * (time % 5.3 < 0.15) + 0.02 * (np.abs(time % 5.3 - 2.6) < 0.03)

    def drifting(table, size):
        time = np.nan_to_num(table.data["TIME"])
        drift = np.exp(2 * (table.data["POS_CORR1"] + table.data["POS_CORR2"]))
        table.data["SAP_FLUX"] *= drift * (1 + size * table.header["CROWDSAP"] * events(time))

    target = years.quiet[0]
    found = []
    for size in (0, 1):
        folder = changed(years.sky, target, tmp_path / str(size), lambda table, size=size: drifting(table, size))
        cbv = list(years.sky.glob("*cbv.fits")) if vectors else []
        arc2lake.run(folder, tmp_path / f"{size}.zarr", cbv=cbv, settings=Settings(cbvs=vectors, jumps=False), **on)
        found.append(arc2lake.open_star(tmp_path / f"{size}.zarr", target, joined=True))
    time = found[0]["time"].values
    change = (found[1]["flux"] / found[0]["flux"]).values - 1
    assert np.nanmax(found[0]["sap_flux"]) - np.nanmin(found[0]["sap_flux"]) > 0.3
    is_between = np.isfinite(change) & (events(time) == 0)
    change -= np.interp(time, time[is_between], change[is_between])
    for during in (events(time) < 0, events(time) > 0):
        assert np.nanquantile(np.abs(change[during] / events(time)[during] - 1), 0.99) < 0.02


@pytest.mark.parametrize("survey", ["years", "sectors"])
def test_the_fast_corrections_and_the_noise_are_kept(survey, request):
    made = request.getfixturevalue(survey)
    for target in made.quiet[:3]:
        star, plain = (arc2lake.open_star(made.lake, target, joined=choice).load() for choice in (True, False))
        assert (star["flux"].isnull() == plain["flux"].isnull()).all()
        assert (star["flux"].isnull() == star["trend_err"].isnull()).all()
        fast, before = (one["flux"].diff("cadence") for one in (star, plain))
        assert fast.to_pandas().corr(before.to_pandas(), "spearman") > 0.99
        assert float((fast / star["flux_err"]).std()) == pytest.approx(float((before / plain["flux_err"]).std()), 0.05)


def test_deep_eclipses_are_not_taken_for_steps_or_ramps(years, tmp_path, on):
    def eclipses(time):
        return -0.3 * np.maximum(0, 1 - np.abs(time % 6.1 - 1) / 0.25)

    def binary(table):
        table.data["SAP_FLUX"] *= 1 + table.header["CROWDSAP"] * eclipses(np.nan_to_num(table.data["TIME"]))

    target = years.quiet[0]
    folder = changed(years.sky, target, tmp_path / "in", binary)
    arc2lake.run(folder, tmp_path / "lake.zarr", settings=Settings(cbvs=False, jumps=False), **on)
    star = arc2lake.open_star(tmp_path / "lake.zarr", target, joined=True)
    assert float(abs(star["flux"] - 1 - eclipses(star["time"])).max()) < 0.01


def test_a_tweak_of_the_pointing_is_removed_though_its_flag_was_dropped(years, tmp_path, on):
    at = 2000

    def tweak(table):
        table.data["SAP_FLUX"][at:] *= 1.02
        table.data["SAP_FLUX"][at : at + 1] = np.nan

    target = years.quiet[0]
    folder = changed(years.sky, target, tmp_path / "in", tweak)
    arc2lake.run(folder, tmp_path / "lake.zarr", settings=Settings(cbvs=False, jumps=False), **on)
    assert error(arc2lake.open_star(tmp_path / "lake.zarr", target, joined=True), years.truth) < 1e-3


def test_a_large_variable_in_a_crowded_aperture_is_marked_as_unsure(years, tmp_path, on):
    def mira(table):
        table.header["CROWDSAP"] = 0.6
        table.data["SAP_FLUX"] *= 0.4 + 0.6 * np.exp(np.sin(np.nan_to_num(table.data["TIME"]) / 45))

    target = years.quiet[0]
    arc2lake.run(
        changed(years.sky, target, tmp_path / "in", mira), tmp_path / "lake.zarr", settings=Settings(cbvs=False), **on
    )
    assert arc2lake.open_star(tmp_path / "lake.zarr", target, joined=True)["suspect_reasons"] & Suspicion.JOIN_UNSURE


def test_a_long_transit_after_a_gap_is_safe_if_it_is_protected(years, tmp_path, on):
    target = int(years.quiet[0])
    middle = float(years.truth["time"][years.truth["quarter"] == 6][0]) + 0.6

    def dip(table):
        table.data["SAP_FLUX"] *= 1 - 0.003 * table.header["CROWDSAP"] * (np.abs(table.data["TIME"] - middle) < 0.7)

    folder = changed(years.sky, target, tmp_path / "in", dip)
    depths = []
    for name, masks in (("plain", []), ("masked", [Ephemeris(target, middle, 5000, 1.4)])):
        arc2lake.run(
            folder,
            tmp_path / "lake.zarr",
            name=name,
            settings=Settings(cbvs=False, jumps=False, ephemerides=masks),
            **on,
        )
        star = arc2lake.open_star(tmp_path / "lake.zarr", target, name=name, joined=True)
        depths.append(1 - float(star["flux"][abs(star["time"] - middle) < 0.6].mean()))
    assert abs(depths[1] - 0.003) < min(0.001, abs(depths[0] - 0.003))


def test_missing_quarters_and_wrong_or_absent_shares_of_light_are_survived(years, tmp_path, on):
    target = years.waves[0]
    gappy = arc2lake.open_star(years.lake, target, joined=True, quarters=[1, 2, 3, 5, 6, 7, 9, 10, 11])
    assert relative_error(gappy, years.truth) < 0.5 and not gappy["suspect_reasons"] & Suspicion.LONG_GAP
    rng = np.random.default_rng(0)
    faults = {"wrong": lambda table: table.header.update(FLFRCSAP=table.header["FLFRCSAP"] * rng.uniform(0.9, 1))}
    faults["absent"] = lambda table: table.header.remove("FLFRCSAP")
    for name, fault in faults.items():
        for one in (target, years.quiet[0]):
            changed(years.sky, one, tmp_path / name, fault)
        arc2lake.run(tmp_path / name, tmp_path / f"{name}.zarr", settings=Settings(cbvs=False), **on)
        varying, quiet = (
            arc2lake.open_star(tmp_path / f"{name}.zarr", one, joined=True) for one in (target, years.quiet[0])
        )
        assert relative_error(varying, years.truth) < 0.5 and error(quiet, years.truth, 3) < quiet["trend_err"].median()


def test_a_single_span_is_as_the_run_left_it_unless_it_was_not_detrended(years):
    target = years.quiet[0]
    star, plain = (arc2lake.open_star(years.lake, target, quarters=[5], joined=choice) for choice in (True, False))
    for name in ("flux", "flux_err", "trend_err"):
        np.testing.assert_allclose(star[name], plain[name], rtol=1e-6)
    star, plain = (
        arc2lake.open_star(years.lake, target, name="none", quarters=[5], joined=one) for one in (True, False)
    )
    assert error(star, years.truth) < 3e-4 < error(plain, years.truth)


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"sector": range(1, 6), "author": "QLP"}, 0.35),
        ({"quarter": [1, 2], "exptime": 60, "stars": 3}, 0.6),
    ],
    ids=["QLP", "short cadence"],
)
def test_other_products_are_joined(options, most, folder, new, on):
    truth = arc2lake.simulate(folder, **{"stars": 10, "slow_signals": 1, "seed": 2, **CALM, **options})
    assert arc2lake.run(folder, new, settings=Settings(prior="ensemble"), **on).ok
    errors = [relative_error(star, truth) for star in joined(new, truth["target"].values)]
    stitched = [relative_error(star, truth) for star in arc2lake.open_stars(new, list(truth["target"].values)).values()]
    assert np.median(errors) < min(most, 0.7 * np.median(stitched))


def test_the_halves_of_a_split_campaign_meet(folder, new, on):
    truth = arc2lake.simulate(folder, stars=6, campaign=[111, 112], seed=2, **CALM | {"rotation": 1})
    arc2lake.run(folder, new, **on)

    def step(star):
        ratio = star["flux"].values / true_flux(star, truth)
        first, second = (ratio[np.isfinite(ratio) & (star["campaign"].values == half)] for half in (111, 112))
        return abs(first[-48:].mean() - second[:48].mean())

    stars = list(joined(new, truth["target"].values))
    for star in stars:
        assert step(star) < float(star["trend_err"].median()) and not star["suspect_reasons"] & Suspicion.LONG_GAP
    stitched = arc2lake.open_stars(new, list(truth["target"].values)).values()
    assert sum(map(step, stars)) < 0.7 * sum(map(step, stitched))


def test_campaigns_years_apart_are_joined_in_order_of_time(folder, new, on):
    truth = arc2lake.simulate(folder, stars=2, campaign=[5, 16, 111], **CALM)
    assert list(dict.fromkeys(truth["campaign"].values)) == [5, 111, 16]
    arc2lake.run(folder, new, **on)
    for star in joined(new, truth["target"].values):
        assert error(star, truth) < 1e-3 and star["suspect_reasons"] & Suspicion.LONG_GAP


def test_sectors_of_different_cadence_lengths_are_joined(tmp_path, folder, new, on):
    options = {"stars": 3, "sector": [1, 2, 3, 4], "slow_signals": 1, "seed": 2, **CALM}
    truth = arc2lake.simulate(tmp_path / "1800", exptime=1800, **options)
    arc2lake.simulate(tmp_path / "120", exptime=120, **options)
    sources = [*(tmp_path / "1800").glob("*s000[13]*"), *(tmp_path / "120").glob("*s000[24]*")]
    arc2lake.run(sources, new, **on)
    errors = []
    for star in joined(new, truth["target"].values):
        assert set(star["exptime"].values) == {120, 1800}
        time = star["time"].values
        true = np.interp(time, truth["time"], truth["brightness"].sel(target=star.attrs["target"]))
        stitched = arc2lake.open_star(new, star.attrs["target"])
        errors.append([means(time, one["flux"].values / true, 1).std() for one in (star, stitched)])
    assert np.median([ours / theirs for ours, theirs in errors]) < 0.6


def test_the_simulator_turns_a_star_through_four_channels_with_a_drift_that_repeats(years):
    target = years.quiet[0]
    headers = [fits.getheader(path) for path in sorted(years.sky.glob(f"*{target}*"))]
    channels = [header["CHANNEL"] for header in headers]
    assert len(set(channels)) == 4 and channels[:8] == channels[4:] and len({one["KEPMAG"] for one in headers}) == 1
    drifts = years.truth["pointing"].sel(target=years.quiet)
    first, next_year = (drifts[:, drifts["quarter"] == one][:, 200:4200] for one in (6, 10))
    assert np.median([np.corrcoef(*pair)[0, 1] for pair in zip(first, next_year, strict=True)]) > 0.9
    star = arc2lake.open_star(years.lake, years.varying[0], normalize=False).load()
    for _, own in star.assign(true=("cadence", true_flux(star, years.truth))).groupby("quarter"):
        assert np.nanstd(own["pdcsap_flux"] / own["true"]) < 1.2 * own["flux_err"].median()
