"""A lake of both missions, through every way out. One number is a star of each."""

import json
import shutil

import lightkurve
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table

import arc2lake
from arc2lake import Arc2LakeError, Ephemeris, Selection, Settings
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.products.tess_spoc import TESS_SPOC
from tests.archive.test_inputs import cards
from tests.helpers import SECTOR, edited, group

STAR = 90_000_000_001
TWIN = 900_000_001


@pytest.fixture(scope="module")
def both(lake, sector, curves, on, tmp_path_factory):
    folder = tmp_path_factory.mktemp("both")
    for number, exptime in ((27, 120), (1, 1800)):
        arc2lake.simulate(folder / "more", stars=1, sector=number, exptime=exptime, channels=[3], dropouts=1)
    edited(curves[1], folder / "more/twin.fits", cards(TICID=TWIN))
    path = shutil.copytree(lake, folder / "lake")
    assert arc2lake.run([sector, folder / "more"], path, **on).ok
    return path


def test_a_sector_and_the_metrics_open_as_a_quarter_does(both, lake):
    with pytest.raises(Arc2LakeError, match="give exptime: 120, 600"):
        arc2lake.open_sector(both, 27)
    opened = arc2lake.open_sector(both, 27, exptime=600)
    assert opened["flux"].variable.equals(group(both, "arc2", SECTOR)["flux"].variable) and "camera" in opened
    assert arc2lake.open_quarter(both).identical(arc2lake.open_quarter(lake))
    with pytest.warns(match="mission='TESS'"):
        assert arc2lake.open_metrics(both).identical(arc2lake.open_metrics(lake))
    with pytest.warns(match="left out, because another cadence length is used: sector 27 at 600 s"):
        metrics = arc2lake.open_metrics(both, mission="TESS")
    assert metrics["cdpp"].dims == ("sector", "target", "stage") and metrics["exptime"].values.tolist() == [1800, 120]
    assert arc2lake.open_metrics(both, exptime=600)["tessmag"].size == 25
    events = arc2lake.open_events(both).to_dataframe()
    assert (events["quarter"].notnull() == (events["catalog"] == "KIC")).all() and set(events["sector"].dropna()) == {
        1,
        27,
    }
    with pytest.raises(Arc2LakeError, match=r"has no sector 2\. Its sectors: 1, 27"):
        arc2lake.open_events(both, sectors=[2])


@pytest.mark.filterwarnings("ignore:left out")
def test_a_star_across_sectors_has_each_moment_once(both):
    star = arc2lake.open_star(both, STAR).load()
    assert set(zip(star["sector"].values, star["exptime"].values, strict=True)) == {(1, 1800), (27, 120)}
    assert (np.diff(star["time"].dropna("cadence")) > 0).all() and star["flux"].median() == pytest.approx(1)
    curve = arc2lake.to_lightkurve(both, f"TIC {STAR}", sectors=[27], exptime=600)
    assert isinstance(curve, lightkurve.TessLightCurve) and curve.time.format == "btjd"
    assert (curve.label, *(curve.meta[key] for key in ("SECTOR", "CAMERA", "CCD"))) == (f"TIC {STAR}", 27, 1, 3)


def test_equal_numbers_of_two_catalogs_are_never_confused(both, tmp_path, on):
    with pytest.raises(Arc2LakeError, match=f"write 'KIC {TWIN}' or 'TIC {TWIN}'"):
        arc2lake.open_star(both, TWIN)
    assert "quarter" in arc2lake.open_star(both, f"KIC {TWIN}").coords
    assert "tessmag" in arc2lake.open_star(both, TWIN, sectors=[27]).attrs
    written = arc2lake.export(both, out=tmp_path / "out", select=Selection(targets=[f"TIC {TWIN}"]))
    assert [fits.getval(path, "OBJECT") for path in written] == [f"TIC {TWIN}"]

    lake = shutil.copytree(both, tmp_path / "lake")
    select = Selection(targets=[TWIN])
    for ephemeris, cause in (
        (Ephemeris(TWIN, 2458400.0, 3, 0.5), "two stars"),
        (Ephemeris(0, 140.0, 3, 0.5), "BKJD or BTJD"),
    ):
        with pytest.raises(Arc2LakeError, match=cause):
            arc2lake.correct(lake, name="m", settings=Settings(ephemerides=[ephemeris]), select=select, **on)
    arc2lake.correct(
        lake, name="m", settings=Settings(ephemerides=[Ephemeris(f"TIC {TWIN}", 2040.0, 3, 0.5)]), select=select, **on
    )
    for node, is_same in ((1, True), (SECTOR, False)):
        plain, masked = (group(lake, name, node)["weights"].sel(target=TWIN) for name in ("arc2", "m"))
        assert plain.equals(masked) == is_same


def test_lightkurve_reads_an_export_as_tess_and_so_do_we(both, tmp_path, new, cli, on):
    done = cli("export", both, "--out", tmp_path / "out", "--targets", STAR, "--exptimes", 600)
    curve = lightkurve.read(path := done.stdout.strip(), quality_bitmask="none")
    star = group(both, "arc2", SECTOR).sel(target=STAR)
    assert isinstance(curve, lightkurve.TessLightCurve) and (curve.targetid, curve.sector) == (STAR, 27)
    assert np.array_equal(curve.flux.value, star["flux"].sel(cadence=np.asarray(curve.cadenceno, int)), equal_nan=True)
    assert curve.time.format == "btjd" and curve.time.value[0] == group(both, "raw", SECTOR)["time"][0, 0]
    assert arc2lake.ingest(path, new, **on).added == 1 and group(new, "raw", SECTOR)["channel"] == 3


def test_the_metrics_table_says_whose_each_number_is(both, tmp_path):
    for name in ("all.csv", "all.ecsv", "all.parquet"):
        arc2lake.export(both, metrics=tmp_path / name)
    table = pd.read_csv(tmp_path / "all.csv")
    assert table[table["target"] == TWIN][["catalog", "quarter", "sector"]].fillna(0).values.tolist() == [
        ["KIC", 1, 0],
        ["TIC", 0, 27],
    ]
    assert len(Table.read(tmp_path / "all.ecsv")) == len(pd.read_parquet(tmp_path / "all.parquet")) == 77


def test_a_plot_has_tic_numbers_and_btjd(both, tmp_path, cli, monkeypatch):
    figure = arc2lake.plot(both, STAR, sector=27, exptime=120, fits=True, scan=True)
    assert f"TIC {STAR}" in figure.subfigs[0].get_suptitle() and "camera 1 CCD 3" in figure.subfigs[0].get_suptitle()
    assert {axes.get_xlabel() for axes in figure.axes if "BJD" in axes.get_xlabel()} == {"Time (BJD − 2457000, days)"}
    monkeypatch.chdir(tmp_path)
    assert cli("plot", both, f"TIC{TWIN}").exit_code == 0 and (tmp_path / f"tic{TWIN}.png").exists()


@pytest.mark.slow
def test_injections_and_the_report_have_a_part_for_each_cadence_length(both, tmp_path, cli, on):
    lake = shutil.copytree(both, tmp_path / "lake")
    select = Selection(sectors=[27])
    waves = arc2lake.inject(lake, "sinusoids", trials=8, select=select, **on)
    assert set(waves["exptime"].values) == {120, 600} and waves["pearson"].median() > 0.9 and "tessmag" in waves
    assert arc2lake.inject(lake, "transits", trials=6, select=select, **on)["n_damaged"].sum() == 0
    for signal in ("steps", "dropouts", "flares", "eclipses", "long_transits", "comets"):
        assert cli("inject", lake, "--signal", signal, "--trials", 2, "--exptimes", 120).exit_code == 0
    done = cli("report", lake, "--json", "--out", tmp_path / "report.html", "--sectors", 27)
    numbers = json.loads(done.stdout)
    page = (tmp_path / "report.html").read_text()
    assert [(part["exptime"], part["light_curves"]) for part in (numbers, *numbers["further"])] == [(120, 1), (600, 25)]
    assert "TESS at 600 s" in page and "TIC 9" in page and "KIC 9" not in page
    assert [part["mission"] for part in arc2lake.report(lake)["further"]] == ["TESS"] * 3


def test_one_light_curve_is_corrected_as_in_the_lake(sector, curves, new, on):
    arc2lake.run(curves[0], new, cbv=(path := next(sector.glob("*_1-3-*"))), **on)
    table = fits.getdata(curves[0])
    vectors = Table.read(path, hdu=1)
    header = fits.getheader(curves[0], 1)
    arrays = {"time": table["TIME"], "cadence": table["CADENCENO"], "quality": table["QUALITY"]}
    by_arrays = arc2lake.correct_light_curve(table["SAP_FLUX"], vectors, **arrays, crowdsap=header["CROWDSAP"])
    curve = lightkurve.read(curves[0], quality_bitmask="none")
    for result in (by_arrays, arc2lake.correct_light_curve(curve, vectors)):
        np.testing.assert_allclose(result["weights"], group(new, "arc2", SECTOR)["weights"][0], rtol=1e-6)
    with pytest.raises(Arc2LakeError, match="of camera 4, not of camera 1"):
        arc2lake.correct_light_curve(curve, Table.read(next(sector.glob("*_4-2-*")), hdu=1))
    vectors["TIME"] /= 5
    with pytest.raises(Arc2LakeError, match="for cadences of 120 s, not of 600 s"):
        arc2lake.correct_light_curve(curve, vectors)


@pytest.mark.parametrize(
    "text",
    [
        "tic,epoch,period,duration_hours\n38846515,3360.5,2.85,3.6\n",
        "target,epoch (BTJD),period,duration\nTIC 38846515,3360.5,2.85,0.15\n",
        "target,epoch,period,duration\nTIC 38846515,2460360.5,2.85,0.15\n",
        "TIC ID,TOI,RA,Dec,Epoch (BJD),Epoch (BJD) err,Period (days),Period (days) err,"
        "Duration (hours),Duration (hours) err\n"
        "38846515,106.01,04:35:50.33,-64:01:37.32,2460360.5,0.001,2.85,1e-6,3.6,0.1\n",
        "# NASA Exoplanet Archive\ntoi,tid,ra,dec,pl_tranmid,pl_tranmiderr1,pl_orbper,pl_trandurh,pl_trandurherr1\n"
        "106.01,38846515,68.96,-64.03,2460360.5,0.001,2.85,3.6,0.1\n",
        "TIC,Full TOI ID,Epoch Value,Epoch Error,Orbital Period Value,Transit Duration Value\n"
        "38846515,106.01,3360.5,0,2.85,3.6\n",
        "ticid,tce_time0bt,tce_time0,tce_period,tce_duration\n38846515,3360.5,2460360.5,2.85,3.6\n",
        "pl_name,hostname,tic_id,pl_orbper,pl_tranmid,pl_trandur,ra,dec\n"
        "W b,W,TIC 38846515,2.85,2460360.5,3.6,68.96,-64.03\n",
    ],
)
def test_ephemerides_in_btjd_and_from_the_toi_tables(tmp_path, text):
    (tmp_path / "table.csv").write_text(text)
    settings = Settings(ephemerides=arc2lake.read_ephemerides(tmp_path / "table.csv"))
    [one] = settings.for_product(TESS_SPOC).ephemerides
    assert (one.target, one.epoch, one.period, one.duration) == pytest.approx((38846515, 3360.5, 2.85, 0.15), abs=1e-9)
    assert not settings.for_product(KEPLER_LONG).ephemerides
