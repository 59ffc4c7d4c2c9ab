"""`list_stars`, `open_stars` and `map_stars`, and what one sector's state means for the others' stars."""

import dataclasses
import io
import pickle
import re
import shutil
import threading
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy import units
from astropy.coordinates import SkyCoord

import arc2lake
from arc2lake import Arc2LakeError, Selection, mapping
from arc2lake.analysis import batches
from arc2lake.lake.store import Lake
from arc2lake.science.numerics.sphere import separation
from tests.many.sectors import FIRST, SHARED, assert_is_star, assert_lists_what_is_there, only_in

ALL = [*SHARED, *map(only_in, (1, 2, 14))]
pytestmark = pytest.mark.filterwarnings("ignore:.*raised the CDPP")


def measure(star):
    return {"scatter": star["flux"].std(), "cadences": star.sizes["cadence"], "mag": star.attrs["tessmag"]}


def test_the_list_has_a_row_for_each_star_and_sector(three):
    assert_lists_what_is_there(three)
    table = arc2lake.list_stars(three, [f"TIC {FIRST}", only_in(2)], sectors=[2, 14])
    assert table[["target", "sector"]].values.tolist() == [[FIRST, 2], [FIRST, 14], [only_in(2), 2]]
    with pytest.warns(UserWarning, match=f"that was searched: 5, KIC {FIRST}"):
        nothing = arc2lake.list_stars(three, [5, f"KIC {FIRST}"])
    assert nothing.empty and nothing.dtypes.equals(table.dtypes)
    with pytest.warns(UserWarning, match="has no light curves in sector 9"):
        nothing = arc2lake.list_stars(three, sectors=[9])
    assert nothing.empty and nothing.dtypes.equals(table.dtypes)
    with pytest.warns(UserWarning, match=f"that was searched: KIC {FIRST}$"):
        assert len(arc2lake.list_stars(three, [f"KIC {FIRST}", f"TIC {FIRST}"])) == 3


def test_a_search_by_position_finds_what_astropy_does(three):
    table = arc2lake.list_stars(three)
    places = SkyCoord(table["ra"], table["dec"], unit="deg")
    for at, degrees in ((0, 1e-4), (7, 2.0), (30, 9.0), (40, 180.0)):
        apart = places.separation(places[at])
        found = arc2lake.list_stars(three, near=places[at].galactic, radius=degrees * units.deg)
        assert sorted(found["target"]) == sorted(table["target"][apart.deg <= degrees]) and len(found)
        np.testing.assert_allclose(found["separation"], np.sort(apart.arcsec)[: len(found)], atol=1e-6)


def test_separations_are_right_at_the_poles_and_across_zero():
    rng = np.random.default_rng(0)
    ra = rng.normal(0, 1, 300) * 10 ** rng.uniform(-5, 2.3, 300) % 360
    for centre in ((0.0, 89.999), (359.9999, 0.0), (180.0, -90.0)):
        dec = np.clip(centre[1] + rng.normal(0, 1, 300) * 10 ** rng.uniform(-5, 2, 300), -90, 90)
        expected = SkyCoord(ra, dec, unit="deg").separation(SkyCoord(*centre, unit="deg")).deg
        np.testing.assert_allclose(separation(ra, dec, *centre), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"radius": 5}, "needs a position"),
        ({"near": (10, 100)}, "not a position on the sky"),
        ({"near": "M 67"}, "a position is"),
        ({"near": (1, 2), "radius": 0}, "must be positive"),
        ({"near": (1, 2), "radius": 3 * units.m}, "must be one angle"),
    ],
)
def test_a_search_that_cannot_be_meant_is_refused(three, arguments, message):
    with pytest.raises(Arc2LakeError, match=message):
        arc2lake.list_stars(three, **arguments)


def test_the_command_lists_by_number_and_by_position(three, cli):
    table = arc2lake.list_stars(three, only_in(14))
    printed = cli("stars", three, "--near", *table.loc[0, ["ra", "dec"]], "--radius", 1).stdout
    assert str(only_in(14)) in printed and printed.endswith("1 light curve of 1 star.\n")
    printed = cli("stars", three, "--targets", f"TIC {only_in(14)}", "--csv").stdout
    read = pd.read_csv(io.StringIO(printed))
    pd.testing.assert_frame_equal(read, table, check_dtype=False, rtol=1e-14)
    assert cli("stars", three, "--near", 0, -89.9).stdout == "No star matches.\n"


def test_a_lake_of_two_missions_says_whose_each_number_is(own, lake, threads):
    shutil.copytree(lake / "q01", own / "q01")  # by hand, so that neither the root nor the index knows of it
    table = arc2lake.list_stars(own)
    counts = table.groupby("catalog")[["quarter", "sector", "kepmag", "tessmag"]].count()
    assert counts.values.tolist() == [[50, 0, 50, 0], [0, 57, 0, 57]]
    assert len(arc2lake.map_stars(own, lambda star: {"one": 1}, mission="Kepler", **threads)) == 50
    both = arc2lake.map_stars(own, lambda star: {"one": 1}, targets=[900000001, FIRST], **threads)
    assert both["catalog"].tolist() == ["KIC", "TIC"]


@pytest.mark.parametrize("normalize", [True, False])
def test_stars_are_what_plain_xarray_reads(three, normalize):
    wanted = [FIRST, FIRST + 9, only_in(2)]
    stars = arc2lake.open_stars(three, [f"TIC {target}" for target in wanted], normalize=normalize)
    assert list(stars) == wanted
    for target, star in stars.items():
        assert_is_star(star, three, target, normalize)
        alone = arc2lake.open_star(three, target, normalize=normalize)
        assert alone["flux"].chunks and alone.dtypes == star.dtypes
        xr.testing.assert_identical(alone.load(), star)


def test_absent_stars_are_named_and_the_others_are_given(three, cli, threads, tmp_path):
    with pytest.warns(UserWarning, match="has no TIC 5, 6 in sector 1, 2, 14"):
        assert list(arc2lake.open_stars(three, [5, FIRST, 6])) == [FIRST]
    with pytest.warns(UserWarning, match="has no TIC 5 in"):
        assert arc2lake.map_stars(three, measure, targets=[5, FIRST], **threads).index.tolist() == [FIRST]
    with pytest.raises(Arc2LakeError, match="has no TIC 5 in"):
        arc2lake.open_stars(three, [5])
    assert arc2lake.open_stars(three, []) == {}
    with pytest.warns(UserWarning, match=f"has no KIC {FIRST} in"):
        assert list(arc2lake.open_stars(three, [f"KIC {FIRST}", f"TIC {FIRST}"])) == [FIRST]
    done = cli("export", three, "--targets", f"5,{only_in(2)},6", "--out", tmp_path, "--metrics", tmp_path / "m.csv")
    assert done.exit_code == 0 and "has no TIC 5, 6" in done.stderr and len(list(tmp_path.glob("*.fits"))) == 1
    assert pd.read_csv(tmp_path / "m.csv")["target"].tolist() == [only_in(2)]


def test_metrics_have_positions(three):
    metrics = arc2lake.open_metrics(three)
    first = arc2lake.list_stars(three).drop_duplicates("target")
    assert metrics["ra"].dims == ("target",) and metrics["dec"].attrs["units"] == "deg"
    np.testing.assert_array_equal([metrics["ra"], metrics["dec"]], first[["ra", "dec"]].T)


def test_a_sector_that_is_out_of_date_blocks_only_its_own_stars(own, folder, threads, tmp_path):
    arc2lake.simulate(folder, stars=40, sector=2, exptime=1800, channels=[3])
    arc2lake.ingest(sorted(folder.glob("*_lc.fits"))[-1], own, **threads)
    assert_is_star(arc2lake.open_star(own, only_in(1)), own, only_in(1))
    assert arc2lake.open_star(own, FIRST, sectors=[1, 14])["flux"].count() > 2000
    assert len(arc2lake.export(own, out=tmp_path, select=Selection(targets=[only_in(14)]))) == 1
    assert arc2lake.plot(own, only_in(14)).axes
    for blocked in (FIRST, only_in(2), FIRST + 39):
        with pytest.raises(Arc2LakeError, match=r"s0002-1800s/arc2 .* out of date"):
            arc2lake.open_star(own, blocked)
    with pytest.raises(Arc2LakeError, match="out of date"):
        arc2lake.export(own, out=tmp_path, select=Selection(targets=[FIRST]))
    with pytest.warns(UserWarning, match=f"left out {FIRST}: s0002"):
        assert len(arc2lake.export(own, out=tmp_path, select=Selection(targets=[FIRST, only_in(1)]))) == 1
    trials = arc2lake.inject(own, "steps", trials=1, select=Selection(targets=[only_in(1)]), **threads)
    assert trials["sector"].values.tolist() == [1]
    with pytest.warns(UserWarning, match=f"left out {FIRST}: s0002"):
        assert list(arc2lake.open_stars(own, [FIRST, only_in(1)])) == [only_in(1)]
    with pytest.warns(UserWarning, match="no result for 20 stars of 22"):
        table = arc2lake.map_stars(own, measure, **threads)
    assert table["scatter"].dropna().index.tolist() == [only_in(1), only_in(14)]


def test_a_sector_with_damaged_metadata_blocks_only_its_own_stars(own):
    (own / "s0002-1800s/arc2/zarr.json").write_text("")
    assert_is_star(arc2lake.open_star(own, only_in(1)), own, only_in(1))
    with pytest.raises(Arc2LakeError, match=r"s0002-1800s/arc2/zarr\.json is damaged"):
        arc2lake.open_star(own, FIRST)


def test_a_map_equals_a_loop_and_loses_only_the_stars_that_raise(three, on):
    def fussy(star):
        if star.attrs["target"] == FIRST + 3:
            raise ValueError("no period")
        return {"error": 0.5, "size": star["flux"].max().values * units.m} if star.attrs["target"] > FIRST else 7

    table = arc2lake.map_stars(three, measure, **on)
    assert table.index.tolist() == ALL and table.index.name == "target"
    assert table.dtypes.tolist() == [float, int, float]
    for target in ALL[::5]:
        expected = measure(arc2lake.open_star(three, target).load())
        assert table.loc[target].tolist() == list(map(float, expected.values()))
    with pytest.warns(UserWarning, match=f"no result for 2 stars of 21: {FIRST}, {FIRST + 3}. The column '_error'"):
        table = arc2lake.map_stars(three, fussy, **on)
    assert table["_error"].dropna().tolist() == [
        "TypeError: the function must return a dict, not int",
        "ValueError: no period",
    ]
    assert table["size"].count() == 19


def test_a_function_that_changes_its_star_changes_no_other(three, threads):
    def vandal(star):
        total = float(star["sap_flux"].sum())
        for variable in star.values():
            variable.values[:] = 0
            variable.attrs["units"] += "!"
        return {"total": total, "units": star["flux"].attrs["units"]}

    table = arc2lake.map_stars(three, vandal, normalize=False, sectors=[1], **threads)
    assert (table["total"] > 0).all() and set(table["units"]) == {"electron/s!"}


def test_a_result_may_be_any_one_number(three):
    lock = threading.Lock()
    values = pd.Series([3.5]), np.array([[3.5]]), 3.5 * units.d, np.ma.masked, np.datetime64("2018-07-25", "ns")

    def function(star):
        with lock:
            return dict(enumerate(values))

    row = arc2lake.map_stars(three, function, targets=[FIRST], workers=1, progress=False).loc[FIRST]
    assert row[:3].tolist() == [3.5] * 3 and np.isnan(row[3]) and row[4].year == 2018
    with pytest.raises(Arc2LakeError, match=r"cannot be sent to the workers.*workers=1"):
        arc2lake.map_stars(three, function)


def test_a_sector_that_changes_during_a_map_costs_only_its_own_stars(own, threads, monkeypatch):
    def overwriting(star):
        if star.attrs["target"] == only_in(1):
            arc2lake.correct(own, select=Selection(sectors=[2], channels=[3]), overwrite=True, **threads)
        return measure(star)

    monkeypatch.setattr(batches, "BYTES_AT_ONCE", 1)
    with pytest.warns(UserWarning, match="changed while it was being read"):
        table = arc2lake.map_stars(own, overwriting, targets=ALL[-3:], workers=1, progress=False)
    assert table["error"].dropna().index.tolist() == [only_in(2)]


def test_a_damaged_chunk_costs_a_map_only_its_own_stars(own, threads):
    (own / "s0002-1800s/arc2/flux/c/1/0").unlink()
    with pytest.warns(UserWarning, match="flux/c/1/0 is damaged: it is missing"):
        table = arc2lake.map_stars(own, measure, **threads)
    assert table["error"].dropna().index.tolist() == list(SHARED[8:16]) and table["scatter"].count() == 13


def test_stars_that_a_run_did_not_select_are_not_mapped(own, threads):
    arc2lake.correct(own, name="few", select=Selection(targets=[FIRST, only_in(2)]), **threads)
    assert arc2lake.map_stars(own, measure, name="few", **threads).index.tolist() == [FIRST, only_in(2)]


def test_a_map_reads_each_chunk_once_and_gives_the_same_in_little_memory(three, threads, monkeypatch):
    expected = arc2lake.map_stars(three, measure, **threads)
    reads = Counter()
    read = Lake.read

    def counted(lake, key, *bounds):
        reads.update([(key, bounds)] if re.search(r"/c/\d/0$", key) else [])
        return read(lake, key, *bounds)

    monkeypatch.setattr(Lake, "read", counted)
    monkeypatch.setattr(batches, "BYTES_AT_ONCE", 1)
    pd.testing.assert_frame_equal(arc2lake.map_stars(three, measure, **threads), expected)
    assert list(reads.values()) == [1] * (3 * 3 * 12)
    monkeypatch.setattr(batches, "BYTES_KEPT", 0)
    monkeypatch.setattr(mapping, "CURVES_PLANNED_AT_ONCE", 20)
    reads.clear()
    pd.testing.assert_frame_equal(arc2lake.map_stars(three, measure, **threads), expected)
    assert reads.total() == 57 * 12  # nothing was kept


@pytest.mark.slow
def test_the_report_has_a_section_for_each_sector_and_names_detectors(three, tmp_path):
    numbers = arc2lake.report(three, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    anchors = re.findall(r' id="([^"]+)"', page)
    assert set(re.findall(r'href="#([^"]+)"', page)) == set(anchors) >= {"s0001-1800s", "s0002-1800s", "s0014-1800s"}
    assert len(anchors) == len(set(anchors)) and page.count("<td>camera 4 CCD 2</td>") == 3
    for own in numbers["spans"]:
        run = arc2lake.open_sector(three, own["sector"])
        cdpp = run["cdpp"].sel(stage="arc2").compute()
        assert own["median_cdpp"]["arc2"] == float(cdpp.median()) and own["dropouts_removed"] == run["n_jumps"].sum()
        assert [(one["camera"], one["ccd"]) for one in own["detectors"]] == [(1, 3), (4, 2)]
        assert own["detectors"][1]["median_cdpp"]["arc2"] == float(cdpp[cdpp["channel"] == 14].median())


def test_a_plot_gives_each_stretch_its_own_panels_on_one_scale(three):
    figure = arc2lake.plot(three, FIRST)
    figure.draw_without_rendering()
    star = arc2lake.open_star(three, FIRST).load()
    results = figure.axes[-2:]
    assert len(figure.axes) == 6 and results[0].get_ylim() == results[1].get_ylim()
    drawn = np.concatenate([panel.lines[0].get_xydata() for panel in results])
    np.testing.assert_allclose(drawn, np.column_stack([star["time"], 1e3 * (star["flux"] - 1)]))
    assert [round(np.ptp(panel.get_xlim()) / 30) for panel in results] == [2, 1]
    assert sum(panel.bbox.width for panel in results) > 0.85 * figure.bbox.width


def test_a_sector_with_light_curves_and_no_results_is_named(own, threads, tmp_path):
    shutil.rmtree(own / "s0014-1800s/arc2")
    lack = "no results for the light curves of sector 14"
    readers = [
        lambda **spans: arc2lake.open_star(own, FIRST, **spans),
        lambda **spans: arc2lake.open_stars(own, [FIRST], **spans),
        lambda **spans: arc2lake.map_stars(own, measure, targets=[FIRST], **spans, **threads),
        lambda **spans: arc2lake.open_metrics(own, **spans),
        lambda **spans: arc2lake.open_events(own, **spans),
        lambda **spans: arc2lake.export(own, out=tmp_path, select=Selection(targets=[FIRST], **spans)),
    ]
    for read in readers:
        with pytest.warns(UserWarning, match=lack):
            read()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*no results")
        for read in readers:
            read(sectors=[1, 2])
        arc2lake.open_star(own, only_in(1))
    with pytest.raises(Arc2LakeError, match=lack):
        arc2lake.open_star(own, only_in(14))
    with pytest.warns(UserWarning, match=r"no result for 1 star|open_star has warnings"):
        assert lack in arc2lake.map_stars(own, measure, **threads)["error"][only_in(14)]


def test_a_value_that_cannot_travel_costs_only_its_own_star(three, on):
    class Unreadable:
        def __reduce__(self):
            return int, ("no number",)

    def awkward(star):
        return {"value": {FIRST: threading.Lock(), FIRST + 1: Unreadable()}.get(star.attrs["target"], 1.0)}

    with pytest.warns(UserWarning, match="no result for 2 stars"):
        table = arc2lake.map_stars(three, awkward, targets=SHARED[:4], **on)
    assert table["value"].dropna().to_dict() == {FIRST + 2: 1.0, FIRST + 3: 1.0}
    assert "cannot be sent" in table["error"][FIRST] and "cannot be read" in table["error"][FIRST + 1]


def test_a_failed_star_rounds_no_integer_of_another(three):
    large = {"gaia": 5853498713190525697, "unsigned": 2**64 - 1, "huge": 2**70 + 1, "numpy": np.int64(2**60 + 1)}

    def numbers(star):
        at = star.attrs["target"] - FIRST
        return large | {"small": 6 // at, "mixed": 0.5 if at == 1 else 2**60 + 1}

    with pytest.warns(UserWarning, match="no result for 1 star"):
        table = arc2lake.map_stars(three, numbers, targets=SHARED[:3], workers=1, progress=False)
    assert {name: int(table[name][FIRST + 2]) for name in large} == large and table.loc[FIRST].isna().sum() == 6
    assert table["mixed"].dropna().tolist() == [0.5, 2**60 + 1]
    assert (table["gaia"].dtype, table["small"].dtype) == ("Int64", float)


def test_long_ranges_of_targets_are_never_spelled_out(three, skies, new, cli, threads, tmp_path):
    ranges = f"1-{FIRST + 1},{only_in(14)}-{10**30}"
    inside = [FIRST, FIRST + 1, only_in(14)]
    listed = pd.read_csv(io.StringIO(cli("stars", three, "--targets", f"{ranges},{FIRST + 5}", "--csv").stdout))
    assert sorted(set(listed["target"])) == sorted([*inside, FIRST + 5])
    assert cli("run", skies[14], "--lake", new, "--targets", ranges).exit_code == 0
    assert arc2lake.list_stars(new)["target"].tolist() == inside
    assert len(cli("export", new, "--targets", ranges, "--out", tmp_path).stdout.split()) == 3
    assert cli("inject", new, "--targets", ranges, "--trials", 1, "--signal", "steps").exit_code == 0
    assert list(arc2lake.open_stars(three, range(FIRST + 2))) == inside[:2]
    assert arc2lake.map_stars(three, measure, targets=range(FIRST + 2), **threads).index.tolist() == inside[:2]
    with pytest.raises(Arc2LakeError, match="has no star in"):
        arc2lake.open_stars(three, range(FIRST))


def test_a_selection_with_long_ranges_is_the_set_that_it_stands_for():
    rng = np.random.default_rng(0)
    for _ in range(3):
        ranges = [range(start, start + 60_000) for start in rng.integers(0, 300_000, 5).tolist()]
        singles = rng.integers(0, 400_000, 20).tolist()
        spelled = frozenset(singles).union(*ranges)
        selection = Selection(targets=[*ranges, *singles])
        assert selection.target_ranges and selection.targets == spelled and sorted(selection.targets) == sorted(spelled)
        assert all((one in selection.targets) == (one in spelled) for one in range(0, 400_000, 997))
        assert dataclasses.replace(selection) == selection == pickle.loads(pickle.dumps(selection))
    assert selection.targets.union([-1]) == spelled | {-1}
    assert Selection(targets=range(3)).targets == frozenset({0, 1, 2})
