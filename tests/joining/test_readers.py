"""Every way of asking for a joined star gives the same curve, and the warnings that go with it."""

import warnings
from itertools import product

import lightkurve
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import arc2lake
from arc2lake import Selection, Settings
from arc2lake.errors import Arc2LakeError, UsageError
from tests.helpers import edited
from tests.joining.conftest import CALM
from tests.joining.scoring import relative_error

pytestmark = pytest.mark.filterwarnings("ignore:.*is suspect")
JOINED = ["flux", "flux_err", "trend_err"]


def test_only_the_flux_and_its_errors_differ_from_the_stitched_star(years):
    target = years.waves[0]
    star = arc2lake.open_star(years.lake, target, joined=True)
    plain = arc2lake.open_star(years.lake, target).load()
    assert star.drop_vars([*JOINED, "suspect", "suspect_reasons"]).identical(plain.drop_vars(JOINED))
    assert "pos_corr1" not in plain and float(star["flux"].median()) == pytest.approx(1)
    counts = arc2lake.open_star(years.lake, target, joined=True, normalize=False)
    level = float(counts["flux"].median())
    for name in JOINED:
        assert_allclose(counts[name] / level, star[name])
        assert counts[name].attrs["units"] == "electron/s"
    assert level == pytest.approx(float(counts["pdcsap_flux"].median()), rel=0.05)


def test_the_readers_agree(years, on):
    targets = [int(one) for one in years.varying[:2]]
    stars = arc2lake.open_stars(years.lake, targets, joined=True)
    table = arc2lake.map_stars(years.lake, lambda star: {"std": star["flux"].std()}, targets=targets, joined=True, **on)
    for target in targets:
        star = arc2lake.open_star(years.lake, target, joined=True)
        assert star.identical(stars[target]) and table["std"][target] == pytest.approx(float(star["flux"].std()))
    curve = arc2lake.to_lightkurve(years.lake, target, joined=True)
    timed = star.dropna("cadence", subset=["time"])
    assert_array_equal(curve.flux.value, timed["flux"])
    assert_array_equal(curve["trend_err"].value, timed["trend_err"])
    assert curve.meta["SUSPECT"] is bool(star["suspect"])


def test_map_stars_passes_on_the_warnings_of_the_join(sectors, on):
    with pytest.warns(UserWarning, match="warnings for 12 stars, such as: TIC .* is suspect"):
        table = arc2lake.map_stars(sectors.lake, lambda star: {"suspect": star["suspect"]}, joined=True, **on)
    assert table["suspect"].all()


def test_doubts_that_the_join_has_settled_are_dropped(years):
    def said(**options):
        with warnings.catch_warnings(record=True, action="always") as caught:
            arc2lake.open_stars(years.lake, list(years.waves), **options)
        return " ".join(str(one.message) for one in caught)

    assert "may have removed a real slow signal" in said()
    assert "may have removed a real slow signal" not in said(joined=True)


def test_export_writes_one_file_that_lightkurve_reads_and_a_lake_skips(years, cli, tmp_path, on):
    target = years.waves[0]
    result = cli("export", years.lake, "--joined", "--targets", target, "--quarters", "2-12", "--out", tmp_path / "out")
    [path] = (tmp_path / "out").iterdir()
    assert result.exit_code == 0 and path.name == f"kic{target}_arc2_joined.fits"
    star = arc2lake.open_star(years.lake, target, joined=True, normalize=False, quarters=range(2, 13))
    table, header = fits.getdata(path, header=True)
    for name in (*JOINED, "time", "quarter"):
        assert_allclose(table[name.upper()], star[name], rtol=1e-6)
    assert header["ARC2JOIN"] == "[2,3,4,5,6,7,8,9,10,11,12]" and header["SUSPECT"] == bool(star["suspect"])
    assert float(np.nanmedian(lightkurve.read(path).flux.value)) == pytest.approx(float(star["flux"].median()), 1e-4)
    assert arc2lake.ingest([path, *years.sky.glob(f"*{target}-2009166*")], tmp_path / "new.zarr", **on).added == 1
    with pytest.raises(UsageError, match="--joined needs --out"):
        arc2lake.export(years.lake, metrics=tmp_path / "table.csv", joined=True)


def test_plot_draws_the_joined_flux_and_names_the_doubts(sectors, cli, tmp_path):
    target = sectors.varying[0]
    figure = arc2lake.plot(sectors.lake, target, joined=True)
    drawn = np.concatenate(
        [line.get_ydata() for one in figure.axes for line in one.lines if "joined" in line.get_label()]
    )
    star = arc2lake.open_star(sectors.lake, target, joined=True)
    assert np.std(drawn) == pytest.approx(1e3 * float(star["flux"].std()), rel=0.05)
    assert len(figure.axes) == 6 and "long gap" in figure.get_suptitle()
    assert cli("plot", sectors.lake, target, "--joined", "--out", tmp_path / "star.png").exit_code == 0
    assert (tmp_path / "star.png").stat().st_size > 10_000
    with pytest.raises(UsageError, match="cannot go with joined"):
        arc2lake.plot(sectors.lake, target, sector=1, joined=True, scan=True)


def test_a_new_sector_is_in_the_next_call_and_two_missions_are_never_joined(sectors, years, new, on, tmp_path):
    target = int(sectors.quiet[0])
    own = Selection(targets=[target])
    for numbers, seen in (("[12]", [1, 2]), ("3", [1, 2, 3])):
        arc2lake.run(list(sectors.sky.glob(f"*s000{numbers}*")), new, select=own, **on)
        star = arc2lake.open_star(new, target, joined=True)
        assert list(np.unique(star["sector"][star["flux"].notnull()])) == seen
    path = next(years.sky.glob("*llc.fits"))
    twin = edited(path, tmp_path / "twin.fits", lambda units: units[0].header.update(KEPLERID=target))
    arc2lake.run(twin, new, cbv=list(years.sky.glob("*cbv.fits")), **on)
    with pytest.raises(Arc2LakeError, match="is two stars"):
        arc2lake.open_star(new, target, joined=True)
    names = [path.rsplit("/", 1)[1] for path in arc2lake.export(new, out=tmp_path / "out", joined=True)]
    assert names == [f"kic{target}_arc2_joined.fits", f"tic{target}-1800s_arc2_joined.fits"]
    with pytest.raises(UsageError, match="never joined"):
        arc2lake.inject(new, "slow_waves", joined=True, **on)


@pytest.mark.parametrize("spoiled", [1, 3])
def test_a_span_with_no_positive_flux_is_left_out_with_a_warning(spoiled, tmp_path, folder, new, on):
    def centre(units):
        units[1].data["SAP_FLUX"] -= np.nanmedian(units[1].data["SAP_FLUX"])

    arc2lake.simulate(folder, stars=1, quarter=[1, 2, 3], **CALM)
    for path in sorted(folder.glob("*llc.fits"))[:spoiled]:
        edited(path, path, centre)
    arc2lake.run(folder, new, **on)
    with pytest.warns(UserWarning, match="is NaN in Q1.*: a join needs times, and a flux that is clearly above zero"):
        star = arc2lake.open_star(new, 900000001, joined=True)
        arc2lake.plot(new, 900000001, joined=True, out=tmp_path / "star.png")
    assert list(np.unique(star["quarter"][star["flux"].notnull()])) == [1, 2, 3][spoiled:]


@pytest.mark.parametrize("release", ["released", "second_release", "third_release"])
def test_a_lake_of_a_release_joins_and_says_what_an_ingest_would_gain(release, request):
    lake = request.getfixturevalue(release)
    with pytest.warns(UserWarning, match="ingested without its positions in Q0, Q1. Ingest its files again"):
        star = arc2lake.open_star(lake, 900000001, joined=True)
    plain = arc2lake.open_star(lake, 900000001).load()
    assert (star["flux"].isnull() == plain["flux"].isnull()).all() and float(star["trend_err"].min()) > 0
    assert float(star["flux"].std()) < 1.5 * float(plain["flux"].std())


def test_keplers_positions_are_stored_to_a_thousandth_of_a_pixel(years):
    target = years.quiet[0]
    path = min(years.sky.glob(f"*{target}*"))
    stored = arc2lake.open_quarter(years.lake, 1)["pos_corr1"].sel(target=target).values
    assert_allclose(stored, fits.getdata(path)["POS_CORR1"], atol=2**-11)
    assert not np.nanmax(stored * 2**10 % 1)


def collection(sky, target, **options):
    return [lightkurve.read(path, **options) for path in sorted(sky.glob(f"*{target}*lc.fits"))]


def test_a_collection_gives_one_dataset_that_agrees_with_the_lake(years):
    target = years.waves[0]
    curves = collection(years.sky, target, quality_bitmask="none")
    for curve, name in product(curves, ("pos_corr1", "pos_corr2")):
        curve[name] = np.round(curve[name] * 2**10) / 2**10  # as the lake stores them
    result = arc2lake.correct_light_curve(lightkurve.LightCurveCollection(curves[::-1]), joined=True)
    assert_array_equal(result["time"], np.concatenate([curve.time.value for curve in curves]))
    star = arc2lake.open_star(years.lake, target, name="none", joined=True).sel(cadence=result["cadence"].values)
    assert_array_equal(result["quarter"], star["quarter"])
    assert_allclose(result["flux"], star["flux"], atol=2e-5)


def test_a_collection_is_joined_with_its_vectors_or_after_it_was_normalised(sectors, years):
    target = sectors.varying[0]
    vectors = [Table.read(path, 1) for path in sectors.sky.glob("*s000?*cbv.fits")]
    result = arc2lake.correct_light_curve(collection(sectors.sky, target)[:6], vectors, joined=True)
    assert relative_error(result.assign_attrs(target=target), sectors.truth) < 0.35
    target = years.waves[0]
    curves = [curve.normalize() for curve in collection(years.sky, target, flux_column="sap_flux")]
    result = arc2lake.correct_light_curve(curves, joined=True)
    assert relative_error(result.assign_attrs(target=target), years.truth) < 0.5


def test_curves_that_cannot_be_joined_are_refused(years, sectors):
    first, second = collection(years.sky, years.quiet[0])[:2]
    others = {
        "overlap in time": first,
        "only one star's light curves": collection(years.sky, years.quiet[1])[1],
        "cannot be joined, so pass one kind": collection(sectors.sky, sectors.quiet[0])[0],
    }
    for message, other in others.items():
        with pytest.raises(UsageError, match=message):
            arc2lake.correct_light_curve([first, other], joined=True)
    with pytest.raises(UsageError, match="a join needs times"):
        arc2lake.correct_light_curve(second["sap_flux"].value, joined=True)


def test_inject_scores_a_signal_after_the_join(years, on, cli):
    quiet = {"select": Selection(targets=list(years.quiet)), "joined": True, **on}
    trials = arc2lake.inject(years.lake, "slow_waves", trials=6, **quiet)
    assert (trials["n_spans"] == 12).all() and np.unique(trials["period"]).size == 6
    assert trials["relative_error"].median() < 0.35 and trials["stitched_error"].median() > 0.7
    own = arc2lake.inject(years.lake, lambda time, rng: 0.02 * np.sin(time / 8), trials=1, **quiet)
    assert float(own["size"][0]) == pytest.approx(2e4 / np.sqrt(2), 0.03) and abs(own["recovered_share"][0] - 1) < 0.05
    result = cli("inject", years.lake, "--joined", "--trials", 1)
    assert result.exit_code == 0 and "random_walks   median error, over the signal's scatter" in result.output
    for signal, joined, message in (
        ("flares", True, "a joined signal must be"),
        ("random_walks", False, "need --joined"),
    ):
        with pytest.raises(UsageError, match=message):
            arc2lake.inject(years.lake, signal, joined=joined, **on)


def test_a_run_that_only_removed_jumps_is_joined(years, new, on):
    target = years.waves[0]
    arc2lake.run(list(years.sky.glob(f"*{target}*")), new, settings=Settings(detrend=False), **on)
    assert relative_error(arc2lake.open_star(new, target, joined=True), years.truth) < 0.4
