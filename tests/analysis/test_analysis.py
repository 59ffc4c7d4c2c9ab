"""From lake to result."""

import json
import re
import shutil
import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.io import fits
from astropy.table import Table
from astropy.utils.masked import Masked

import arc2lake
from arc2lake import Arc2LakeError, Selection, Settings
from tests.helpers import edited, group

FIRST = 900000001


@pytest.fixture(scope="module")
def mission_lake(lake, on, tmp_path_factory):
    """Two quarters. The second has three of the stars, on another channel."""
    folder = tmp_path_factory.mktemp("two")
    arc2lake.simulate(folder / "q17", stars=3, quarter=17, channels=[19], seed=1)
    arc2lake.run(folder / "q17", shutil.copytree(lake, folder / "lake"), **on)
    return folder / "lake"


def test_metrics_describe_the_right_stars_when_lower_numbers_come_later(files, folder, new, on):
    """Star 3 is ingested before star 2, and star 1 is only in a later quarter."""
    arc2lake.simulate(folder, stars=2, quarter=2, seed=5)
    for sources in (files[2], files[1], folder):
        assert arc2lake.run(sources, new, settings=Settings(detrend=False), **on).ok
    metrics = arc2lake.open_metrics(new)
    assert metrics["status"].notnull().values.tolist() == [[False, True, True], [True, True, False]]
    for star, path in enumerate([min(folder.glob("*_llc.fits")), files[1], files[2]]):
        header = fits.getheader(path)
        described = [metrics[name].values[star] for name in ("target", "kepmag", "ra", "dec")]
        assert described == [header[key] for key in ("KEPLERID", "KEPMAG", "RA_OBJ", "DEC_OBJ")]


def test_opening_computes_no_cube_and_gives_no_warning(mission_lake):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        quarter = arc2lake.open_quarter(mission_lake, 1)
        metrics = arc2lake.open_metrics(mission_lake)
        star = arc2lake.open_star(mission_lake, FIRST)
        events = arc2lake.open_events(mission_lake)
    assert all(
        map(
            dask.is_dask_collection,
            (quarter["sap_flux"], quarter["flux"], metrics["cdpp"], star["flux"], events["kind"]),
        )
    )
    np.testing.assert_array_equal(quarter["flux"], group(mission_lake)["flux"])
    assert quarter.groupby("channel").count()["n_cbv"].values.tolist() == [25, 25]


def test_metrics_of_all_quarters_group_by_channel(mission_lake):
    metrics = arc2lake.open_metrics(mission_lake)
    assert metrics["cdpp"].dims == ("quarter", "target", "stage") and metrics["kepmag"].notnull().all()
    assert metrics["cdpp"].sel(quarter=17).notnull().all("stage").sum() == 3
    by_channel = metrics["cdpp"].groupby("channel").mean()
    assert by_channel["channel"].values.tolist() == [5, 19, 41]
    np.testing.assert_allclose(by_channel.sel(channel=19), group(mission_lake, quarter=17)["cdpp"].mean("target"))


def test_events_are_a_flat_table(lake, truth):
    table = arc2lake.open_events(lake).to_dataframe().query("corrected")
    planted = truth.isel(event=(truth["event_kind"] == "dropout").values)
    planted = planted.isel(event=planted["event_target"].isin(table["target"].values).values)
    assert table["target"].tolist() == planted["event_target"].values.tolist() and len(table) > 10
    assert np.mean(table["cadence"].values == planted["event_cadence"].values) > 0.9
    assert set(table["kind"]) <= {"dropout", "dropout_recovery"} and (table["delta_bic_transit"] > 0).all()
    np.testing.assert_allclose(
        table["amplitude"], planted["event_amplitude"] * truth["level"].sel(target=planted["event_target"]), rtol=0.3
    )


def test_a_star_is_stitched_from_its_own_chunks_alone(mission_lake, tmp_path):
    lake = shutil.copytree(mission_lake, tmp_path / "lake")
    for path in lake.glob("q01/[ar]*/*/c/[123]/0"):
        path.write_bytes(b"unreadable")
    star = arc2lake.open_star(lake, FIRST).load()
    assert star.sizes["cadence"] == 1639 + 1556
    np.testing.assert_allclose(star["flux"].groupby("quarter").median(), 1)
    flux = group(mission_lake)["flux"].sel(target=FIRST)
    np.testing.assert_allclose(
        star["flux_err"][:1639], group(mission_lake)["flux_err"].sel(target=FIRST) / flux.median(), rtol=1e-6
    )


def test_a_star_as_a_lightkurve_light_curve(mission_lake):
    curve = arc2lake.to_lightkurve(mission_lake, FIRST)
    star = arc2lake.open_star(mission_lake, FIRST)
    np.testing.assert_array_equal(curve.flux.value, star["flux"])
    assert curve.time.format == "bkjd" and curve.targetid == FIRST and curve.remove_nans().estimate_cdpp().value > 0


def test_what_is_unknown_gets_a_list_of_what_is_there(mission_lake, cli):
    with pytest.raises(Arc2LakeError, match="name one: 1, 17"):
        arc2lake.open_quarter(mission_lake)
    with pytest.raises(Arc2LakeError, match=r"no quarter 9\. Its quarters: 1, 17"):
        arc2lake.open_quarter(mission_lake, 9)
    assert "no run 'mine'. Its runs: arc2" in cli("report", mission_lake, "--name", "mine").stderr
    for words in (["plot", mission_lake, 5], ["export", mission_lake, "--targets", 5, "--out", mission_lake.parent]):
        done = cli(*words)
        assert (
            done.exit_code == 1
            and "no KIC 5" in done.stderr
            and f"50 stars there; the nearest numbers are {FIRST}" in done.stderr
        )


def test_one_light_curve_from_arrays_equals_the_lake(lake):
    quarter = arc2lake.open_quarter(lake)
    star = quarter.isel(target=int(quarter["n_jumps"].values.argmax())).load()
    vectors = group(lake, "cbv")["vectors"].sel(channel=star["channel"]).values
    rows = star["sap_flux"].notnull().values
    crowding = {name: float(star[name]) for name in ("crowdsap", "flfrcsap")}
    whole = arc2lake.correct_light_curve(
        Masked(star["sap_flux"].fillna(0).values, ~rows),
        vectors,
        time=star["time"],
        flux_err=star["sap_flux_err"],
        **crowding,
    )
    without_gaps = arc2lake.correct_light_curve(
        star["sap_flux"][rows], vectors[:, rows], time=star["time"][rows], **crowding
    )
    for name in ("flux", "flux_err", "weights", "n_jumps"):
        np.testing.assert_array_equal(whole[name].values.astype(star[name].dtype), star[name])
    # A channel's sums less a star's gaps are not, in their last bit, the sums without those gaps.
    np.testing.assert_allclose(without_gaps["flux"], whole["flux"][rows], rtol=1e-14)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cbvs": np.ones((100, 8))}, "last axis must match"),
        ({"settings": Settings()}, "detrending needs cbvs"),
        ({"time": np.arange(100) / 1440}, "long cadences"),
        (
            {"settings": Settings(detrend=False, ephemerides=[arc2lake.Ephemeris(5, 1, 2, 0.1)])},
            "need time, so pass that argument; masks for particular stars need target",
        ),
    ],
)
def test_arrays_that_make_no_sense_are_refused(arguments, message):
    with pytest.raises(Arc2LakeError, match=message):
        arc2lake.correct_light_curve(np.arange(100.0), **arguments)


def test_exported_files_round_trip_through_lightkurve_and_astropy(mission_lake, tmp_path, cli):
    import lightkurve

    paths = cli("export", mission_lake, "--targets", FIRST, "--out", tmp_path / "out").stdout.split()
    for path, quarter in zip(paths, (1, 17), strict=True):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            with fits.open(path, checksum=True) as units:
                units.verify("exception")
        curve = lightkurve.read(path, quality_bitmask="none")
        star = group(mission_lake, quarter=quarter).sel(target=FIRST)
        np.testing.assert_array_equal(curve.flux.filled(np.nan).value, star["flux"])
        np.testing.assert_array_equal(curve.flux_err.filled(np.nan).value, star["flux_err"])
        assert (curve.meta["QUARTER"], curve.meta["CBV_NB"], curve.targetid) == (quarter, star["n_cbv"], FIRST)


@pytest.mark.parametrize("suffix", ["csv", "ecsv", "parquet"])
def test_metrics_export(mission_lake, tmp_path, suffix):
    (path,) = arc2lake.export(mission_lake, metrics=tmp_path / f"m.{suffix}", select=Selection(channels=[19]))
    table = {"csv": pd.read_csv, "ecsv": Table.read, "parquet": pd.read_parquet}[suffix](path)
    np.testing.assert_allclose(
        table["cdpp_arc2"], group(mission_lake, quarter=17)["cdpp"].sel(stage="arc2"), rtol=1e-12
    )
    assert list(table["status"]) == ["ok"] * 3


def test_the_report_is_one_page_with_the_lakes_numbers_and_text_stays_text(own_lake, files, folder, tmp_path, on, cli):
    (folder / "<img src=x>_llc.fits").write_bytes(b"")
    edited(
        files[0],
        folder / "dead.fits",
        lambda units: (units[0].header.update(KEPLERID=7), units[1].data["SAP_FLUX"].fill(np.nan)),
    )
    arc2lake.run(folder, own_lake, **on)
    for signal in ("sinusoids", "transits", "steps", lambda time, rng: 1e-3 * np.sin(time)):
        arc2lake.inject(own_lake, signal, trials=5, **on)
    numbers = json.loads(cli("report", own_lake, "--json", "--out", tmp_path / "r.html").stdout)
    ranges = group(own_lake)["range"]
    page = (tmp_path / "r.html").read_text()
    assert numbers["median_range_pdc_over_arc2"] == pytest.approx(
        float((ranges.sel(stage="pdc") / ranges.sel(stage="arc2")).median())
    )
    assert numbers["statuses"] == {"ok": 50, "all_nan": 1} and sum(numbers["n_cbv"].values()) == 50
    assert "&lt;img src=x&gt;_llc.fits" in page and "Injected custom" in page and "<script" not in page
    assert page.index(">Stars to distrust</h2>") < page.index("<td>all nan</td>") < page.index(": the statistics</h1>")
    assert f"{numbers['events']['transit']} dips and" in page and "not detections" in page
    links = re.findall(r'(?:src|href)="(.{5})', page)
    links = [link for link in links if not link.startswith("#")]
    assert "Kepler at long cadence" in page and "1765" not in re.sub(r"data:[^\"]*", "", page)
    assert set(links) == {"data:"} and len(links) == 9 + len(numbers["worth_a_look"] + numbers["in_doubt"])


def test_the_report_of_a_run_without_pdc_events_or_magnitudes(files, tmp_path, new, on):
    def bare(units):
        units[0].header["KEPMAG"] = None
        units[1].data["PDCSAP_FLUX"] = np.nan

    arc2lake.run(edited(files[0], tmp_path / "a.fits", bare), new, settings=Settings(jumps=False, detrend=False), **on)
    numbers = arc2lake.report(new, tmp_path / "r.html")
    assert numbers["median_range_pdc_over_arc2"] is None and numbers["events"] == {}
    assert arc2lake.open_events(new).to_dataframe().empty and len(arc2lake.plot(new, FIRST, scan=True).axes) == 4


def test_plots_show_the_stars_own_numbers(mission_lake, tmp_path, cli):
    result = group(mission_lake)
    star = result.isel(target=int(result["n_jumps"].values.argmax()))
    figure = arc2lake.plot(mission_lake, int(star["target"]), quarter=1, fits=True, scan=True)
    lines = {(axes.get_ylabel(), line.get_label()): line for axes in figure.axes for line in axes.lines}
    np.testing.assert_allclose(
        lines["Corrected flux (ppt)", "ARC2"].get_ydata(), 1e3 * (star["flux"] / star["flux"].median() - 1), atol=1e-3
    )
    assert lines["R (ppm)", "chosen"].get_xdata() == star["n_cbv"].item()
    assert any(axes.get_title().endswith("\nremoved") for axes in figure.axes)
    assert cli("plot", mission_lake, FIRST, "--out", tmp_path / "a.pdf").exit_code == 0
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    assert "name one: 1, 17" in cli("plot", mission_lake, FIRST, "--fits").stderr


def test_a_plot_shows_which_cadences_were_protected(mission_lake, tmp_path, on):
    lake = shutil.copytree(mission_lake, tmp_path / "lake")
    star = arc2lake.open_star(lake, FIRST).load()
    planet = arc2lake.Ephemeris(FIRST, epoch=140.0, period=5.0, duration=0.4)
    first = int(star["cadence"][100])
    settings = Settings(ephemerides=[planet], exclude=[arc2lake.CadenceRange(first, first + 29, FIRST)])
    arc2lake.correct(lake, name="masked", settings=settings, **on)

    def marked(target, name):
        lines = (line for axes in arc2lake.plot(lake, target, name=name).axes for line in axes.lines)
        return [np.isfinite(line.get_ydata()) for line in lines if "protected" in line.get_label()]

    in_transit = abs((star["time"] - 137.5) % 5 - 2.5) <= 0.2 + 0.0204336 / 2
    expected = (in_transit | star["cadence"].isin(range(first, first + 30))) & star["flux"].notnull()
    assert set(star["quarter"][expected].values) == {1, 17}
    np.testing.assert_array_equal(np.concatenate(marked(FIRST, "masked")), expected)
    assert marked(FIRST + 1, "masked") == marked(FIRST, "arc2") == []


def test_the_simulator_is_repeatable(truth, tmp_path):
    again = arc2lake.simulate(tmp_path, stars=4, quarter=1, channels=(5, 41), seed=1, dropouts=0.3)
    xr.testing.assert_equal(again.drop_dims("event"), truth.drop_dims("event").isel(target=slice(4)))
