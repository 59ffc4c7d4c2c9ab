"""Kepler's short cadence in a lake: its months, its borrowed vectors, and its place beside the long cadence."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.io import fits

import arc2lake
from arc2lake import Arc2LakeError, CadenceRange, Selection, Settings
from arc2lake.cli.oxford import keplerjc, keplersc
from arc2lake.lake import shards
from arc2lake.missions import identify
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.products.kepler_short import KEPLER_SHORT
from tests.helpers import assert_same_lake, edited, group

STAR = 900000001
NODE = "q00-60s"
THIRDS = slice(0, 4500), slice(5000, 9000), slice(9600, None)


def rows(window, factor=1.0, **cards):
    def change(units):
        units[1].data = units[1].data[window]
        units[1].data["SAP_FLUX"] *= factor
        for keyword, value in cards.items():
            units[int(keyword == "CROWDSAP")].header[keyword] = value

    return change


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """Three stars of Q0, which is short, in one file each; and their CBV file."""
    folder = tmp_path_factory.mktemp("whole")
    arc2lake.simulate(folder, stars=3, quarter=0, exptime=60, seed=4, rotation=0, transits=0, dropouts=0)
    return sorted(folder.glob("*_slc.fits")), next(folder.glob("*_lcbv.fits"))


@pytest.fixture(scope="module")
def months(whole, tmp_path_factory):
    """The same stars, cut into three files each, with other apertures in the later two."""
    folder = tmp_path_factory.mktemp("months")
    return [
        [
            edited(path, folder / f"{'cab'[number]}{star}_slc.fits", rows(window, factor))
            for number, (window, factor) in enumerate(zip(THIRDS, (1, 1.02, 0.97), strict=True))
        ]
        for star, path in enumerate(whole[0])
    ]


@pytest.fixture(scope="module")
def short_lake(months, whole, on, tmp_path_factory):
    path = tmp_path_factory.mktemp("short") / "lake"
    summary = arc2lake.run(months[0][0].parent, path, cbv=whole[1], shard_size=2, **on)
    assert summary.ok and (summary.added, summary.corrected) == (9, 3)
    assert "the CBVs of Q0 are interpolated for Q0 at 60 s" in str(summary)
    return path


def assert_holds(lake, paths, node=NODE):
    star = group(lake, "raw", node).sel(target=fits.getval(paths[0], "KEPLERID"))
    tables = [fits.getdata(path) for path in paths]
    for table in tables:
        for name, column in KEPLER_SHORT.reader.columns.items():
            stored = star[name].sel(cadence=table["CADENCENO"]).values
            assert stored.astype(table[column].dtype).tobytes() == table[column].tobytes()
    assert star["sap_flux"].count() == sum(np.isfinite(table["SAP_FLUX"]).sum() for table in tables)


def test_each_long_cadence_holds_thirty_short_ones():
    for long, short in zip(KEPLER_LONG.fixed_spans, KEPLER_SHORT.fixed_spans, strict=True):
        assert (short.first, short.extent.size) == (30 * long.first - 11540, 30 * long.extent.size)
        assert (short.first + 14.5) / 30 + short.lag_behind(long) == pytest.approx(long.first, abs=1e-5)
    assert identify("kplr009726699-2010203174610_slc.fits") == (KEPLER_SHORT.span(6), 9726699)


def test_months_go_in_bit_for_bit_in_any_order_over_several_commands(months, whole, short_lake, new, on):
    for number in (2, 0, 1):
        summary = arc2lake.run([star[number] for star in months], new, cbv=whole[1], shard_size=2, **on)
        assert (summary.added, summary.replaced, summary.corrected) == (3, 0, 3) and not summary.duplicates
    assert_holds(new, months[1])
    assert_same_lake(new, short_lake, ("raw", "arc2"), NODE)
    assert (group(new, "raw", NODE)["month_first_cadence"] == [5500, 10500, 15100]).all()
    again = arc2lake.run(months[0][0].parent, new, **on)
    assert (again.unchanged, again.reused) == (9, 3) and arc2lake.verify(new, sources=True, **on) == []


def test_the_steps_between_months_are_removed(short_lake, whole, new, on):
    assert arc2lake.run(whole[0], new, cbv=whole[1], **on).ok
    cut, uncut = (group(lake, quarter=NODE) for lake in (short_lake, new))
    difference = (cut["flux"] / uncut["flux"]).coarsen(cadence=420).mean()
    assert difference.std("cadence").max() < 3e-4 and not cut["n_jumps"].any()
    ranges = cut["range"]
    assert (ranges.sel(stage="jump") < 0.7 * ranges.sel(stage="sap")).all()


def test_a_month_is_replaced_alone_and_rivals_are_named(months, whole, short_lake, folder, new, on):
    shutil.copytree(short_lake, new)
    later = edited(whole[0][0], folder / "later.fits", rows(slice(6000, 8000), DATA_REL=26))
    older = edited(months[0][2], folder / "older.fits", rows(slice(None), 2, DATA_REL=21))
    moved = edited(whole[0][1], folder / "moved.fits", rows(slice(4600, 4900), CHANNEL=42, OUTPUT=2))
    summary = arc2lake.ingest([later, older, moved, whole[0][2]], new, **on)
    assert summary.replaced == 1 and "it is of channel 42" in summary.rejected[str(moved)]
    assert "release 25 wins" in summary.duplicates[str(older)]
    assert "overlaps several months" in summary.duplicates[str(whole[0][2])]
    assert_holds(new, [months[0][0], later, months[0][2]])
    assert_holds(new, months[2])
    with pytest.raises(Arc2LakeError, match="out of date"):
        arc2lake.open_quarter(new)
    assert arc2lake.correct(new, **on).corrected == 1


def test_an_ingest_that_stops_before_its_shards_loses_no_month(months, whole, short_lake, new, threads, monkeypatch):
    arc2lake.ingest([star[1] for star in months], new, cbv=whole[1], shard_size=2, **threads)
    with monkeypatch.context() as patch, pytest.raises(Arc2LakeError, match="stopped"):
        patch.setattr(shards.Shard, "write_receipt", lambda *_: (_ for _ in ()).throw(Arc2LakeError("stopped")))
        arc2lake.ingest([star[0] for star in months], new, **threads)
    assert arc2lake.run([star[2] for star in months], new, **threads).ok
    assert_same_lake(new, short_lake, ("raw", "arc2"), NODE)


@pytest.mark.slow
def test_repair_rebuilds_the_table_of_months_and_an_ingest_mends_a_shard(months, short_lake, new, on):
    shutil.copytree(short_lake, new)
    (new / NODE / "raw/_ledger/catalog.jsonl.gz").write_bytes(b"damaged")
    assert arc2lake.verify(new, **on) and arc2lake.verify(new, repair=True, sources=True, **on) == []
    assert arc2lake.correct(new, **on).reused == 3
    (new / NODE / "raw/sap_flux/c/0/0").write_bytes(b"damaged")
    assert arc2lake.verify(new, repair=True, **on)
    assert arc2lake.run(months[0][0].parent, new, **on).ok and arc2lake.verify(new, **on) == []
    assert_same_lake(new, short_lake, ("raw", "arc2"), NODE)


def test_new_long_cadence_vectors_put_the_short_cadence_out_of_date(short_lake, folder, new, on):
    shutil.copytree(short_lake, new)
    arc2lake.simulate(folder, stars=1, quarter=0, seed=5)
    assert f"{NODE}/arc2: it is out of date" in str(arc2lake.ingest(next(folder.glob("*cbv.fits")), new, **on))
    assert arc2lake.correct(new, **on).corrected == 3


def answers(lake, folder, on):
    folder.mkdir()
    trials = arc2lake.inject(lake, "steps", trials=2, **on)
    opened = (arc2lake.open_quarter, arc2lake.open_metrics, arc2lake.open_events)
    datasets = [trials, *(function(lake) for function in opened), arc2lake.open_star(lake, STAR)]
    datasets += [arc2lake.open_quarter(lake, 1), arc2lake.open_injections(lake, "steps")]
    written = arc2lake.export(lake, out=folder, metrics=folder / "m.csv", select=Selection(targets=[STAR]))
    plain = len(written), (folder / "m.csv").read_text(), arc2lake.report(lake)
    return [one.load() for one in datasets], (*plain, arc2lake.plot(lake, STAR).subfigs[0].get_suptitle())


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_adding_short_cadence_changes_no_answer(own_lake, whole, folder, tmp_path, on):
    datasets, plain = answers(own_lake, tmp_path / "before", on)
    arc2lake.simulate(folder, stars=1, quarter=1, exptime=60, channels=[5], seed=1)
    edited(whole[0][0], folder / "only.fits", rows(slice(None), KEPLERID=77))
    assert arc2lake.run([*folder.glob("*slc.fits"), folder / "only.fits", whole[0][0], whole[1]], own_lake, **on).ok
    later_datasets, later_plain = answers(own_lake, tmp_path / "after", on)
    assert later_plain == plain
    for before, after in zip(datasets, later_datasets, strict=True):
        xr.testing.assert_identical(before, after)

    assert np.unique(arc2lake.open_star(own_lake, STAR, exptime=60)["quarter"]).tolist() == [0, 1]
    assert (arc2lake.open_star(own_lake, 77)["exptime"] == 60).all()
    assert arc2lake.open_quarter(own_lake, 0).attrs["exptime"] == 60
    assert arc2lake.open_star(own_lake, STAR, exptime=1800).sizes["cadence"] == 1639
    with pytest.raises(Arc2LakeError, match="exptime of 60"):
        arc2lake.open_star(own_lake, STAR, quarters=[0, 1])
    arc2lake.export(own_lake, metrics=tmp_path / "m.csv", select=Selection(exptimes=[60, 1800], targets=[STAR]))
    assert sorted(pd.read_csv(tmp_path / "m.csv")["exptime"]) == [60, 60, 1765]


def test_short_cadence_without_vectors_fails_only_when_it_is_asked_for(own_lake, whole, cli):
    assert cli("ingest", whole[0][0], "--lake", own_lake).exit_code == 0
    done = cli("correct", own_lake)
    assert done.exit_code == 0 and "Not corrected: Q0 at 60 s has no CBVs" in done.stdout
    assert cli("correct", own_lake, "--exptimes", "60,1765").exit_code == 3
    assert "q00-d25_lcbv.fits" in cli("correct", own_lake, "--exptimes", 60).stderr


@pytest.mark.parametrize(
    ("filters", "expected"),
    [
        ({"quarters": [6]}, "long short"),
        ({"exptimes": [60]}, "short"),
        ({"exptimes": [1765]}, "long"),
        ({"exptimes": [60, 1800]}, "long short"),
        ({"exptimes": [1800]}, ""),
        ({"quarters": [6], "exptimes": [60]}, "short"),
        ({"quarters": [6], "sectors": [1], "exptimes": [120]}, "long"),
    ],
)
def test_which_cadence_a_selection_has(filters, expected):
    products = {"long": KEPLER_LONG, "short": KEPLER_SHORT}
    selection = Selection(**filters)
    assert [name for name, one in products.items() if selection.has_quarter(one.span(6))] == expected.split()


def test_excluded_long_cadences_stand_for_the_same_time_at_short_cadence(whole, folder, new, on):
    arc2lake.simulate(folder, stars=1, quarter=0, seed=4)

    def blank(units):
        units[1].data["SAP_FLUX"][30 * (700 - 568) : 30 * (801 - 568)] *= 1.01

    sources = [folder, edited(whole[0][0], folder / "short.fits", blank)]
    assert arc2lake.run(sources, new, settings=Settings(exclude=[CadenceRange(700, 800)]), **on).ok
    own = Settings(exclude=[CadenceRange(30 * 700 - 11540, 30 * 801 - 11541)])
    assert arc2lake.correct(new, name="own", settings=own, select=Selection(exptimes=[60]), **on).ok
    assert group(new, quarter=NODE).attrs["settings"] == group(new, "own", NODE).attrs["settings"]


@pytest.mark.slow
def test_every_command_takes_it(short_lake, new, cli, tmp_path):
    import lightkurve

    shutil.copytree(short_lake, new)
    assert f"{NODE}/arc2" in cli("status", new).stdout
    assert "of 4" in cli("inject", new, "--signal", "flares", "--trials", 4).stdout
    assert json.loads(cli("report", new, "--json", "--out", tmp_path / "r.html").stdout)["exptime"] == 60
    assert cli("plot", new, STAR, "--fits", "--scan", "--out", tmp_path / "s.png").exit_code == 0
    (path,) = cli("export", new, "--targets", STAR, "--out", tmp_path).stdout.split()
    flux = group(new, quarter=NODE)["flux"][0]
    assert path.endswith(f"{NODE}_arc2.fits") and fits.getval(path, "OBSMODE") == "short cadence"
    for curve in (lightkurve.read(path), arc2lake.to_lightkurve(new, STAR, normalize=False)):
        curve = curve.remove_nans()
        np.testing.assert_array_equal(curve.flux.value, flux.sel(cadence=np.asarray(curve.cadenceno)))


@pytest.mark.slow
def test_the_authors_commands_take_a_month(months, whole, folder):
    from click.testing import CliRunner

    assert CliRunner().invoke(keplerjc, [str(months[0][1]), "--savedir", str(folder)]).exit_code == 0
    assert CliRunner().invoke(keplersc, [str(folder), str(whole[1].parent), "--inplace"]).exit_code == 0
    table = fits.getdata(folder / months[0][1].name)
    vectors = fits.getdata(whole[1])
    alone = arc2lake.correct_light_curve
    with pytest.warns(UserWarning, match="interpolated"):
        expected = alone(table["SAP_FLUX"], np.array(vectors), time=table["TIME"], cadence=table["CADENCENO"])["flux"]
    ratio = table["CBV_FLUX"] / table["SAP_FLUX"].clip(1)
    assert np.nanstd(ratio) > 0 and np.corrcoef(*np.array([table["CBV_FLUX"], expected])[:, ratio > 0])[0, 1] > 0.9999


@pytest.mark.slow
def test_mast_fetches_the_months_only_when_asked(tmp_path, new, cli, monkeypatch):
    for exptime in (60, 1765):
        truth = arc2lake.simulate(
            tmp_path / "cbv", stars=2, quarter=2, exptime=exptime, seed=3, rotation=0, transits=0, flares=0
        )
    for path in (tmp_path / "cbv").glob("*lc.fits"):
        (home := tmp_path / "curves" / path.name[4:8] / path.name[4:13]).mkdir(parents=True, exist_ok=True)
        path.rename(home / path.name)
    monkeypatch.setenv("ARC2LAKE_MAST_URL", str(tmp_path / "curves"))
    monkeypatch.setenv("ARC2LAKE_MAST_CBV_URL", str(tmp_path / "cbv"))
    words = "run", "mast", "--quarters", 2, "--lake", new
    assert "3 added, 1 not observed" in cli(*words, "--exptimes", 60, "--targets", f"{STAR},5").stdout
    assert not (new / "q02/raw").exists() and "2 added\n" in cli(*words).stdout
    assert "3 added, 3 already there" in cli(*words, "--exptimes", 60).stdout
    assert_holds(new, sorted(tmp_path.glob(f"curves/*/{STAR}/*_slc.fits")), "q02-60s")
    flux = group(new, quarter="q02-60s")["flux"]
    daily = (flux / flux.median("cadence")).coarsen(cadence=1500, boundary="trim").mean()
    assert (daily.std("cadence") < 0.1 * truth["systematics"].std("cadence")).all()


@pytest.mark.slow
@pytest.mark.parametrize("settings", [Settings(prior="ensemble"), Settings(derive_cbvs=True)], ids=["prior", "derived"])
def test_it_learns_from_the_long_cadence_stars(own_lake, folder, on, settings):
    truth = arc2lake.simulate(folder, stars=1, quarter=1, exptime=60, channels=[5], seed=1, dropouts=0.3)
    arc2lake.ingest(list(folder.glob("*slc.fits")), own_lake, **on)
    assert arc2lake.correct(own_lake, name="learned", settings=settings, **on).ok
    short, long = (group(own_lake, "learned", node).sel(target=STAR) for node in ("q01-60s", 1))
    assert short["prior"] == long["prior"] and arc2lake.verify(own_lake, **on) == []
    binned = short["flux"].coarsen(cadence=30).mean().values
    difference = long["flux"] / long["flux"].median() - binned / np.nanmedian(binned)
    assert difference.rolling(cadence=50, min_periods=25).mean().std() < 0.1 * truth["systematics"].std()


@pytest.mark.slow
def test_the_long_cadence_stars_that_it_learns_from_are_not_cut_into_months(folder, new, on):
    arc2lake.simulate(folder, stars=24, quarter=9, channels=[5], seed=3)
    arc2lake.simulate(folder, stars=1, quarter=9, exptime=60, channels=[5], seed=3)
    assert arc2lake.run(sorted(folder.glob("*lc.fits")), new, settings=Settings(derive_cbvs=True), **on).ok
    short, long = (group(new, "arc2.cbv", node)["vectors"] for node in ("q09-60s", 9))
    np.testing.assert_allclose(short.coarsen(cadence=30).mean()[0, :2], long[0, :2], atol=5e-3)
