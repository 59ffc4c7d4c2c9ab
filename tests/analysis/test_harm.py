"""A star that is suspect, or whose flux is centred on zero, is marked wherever a user may look."""

import shutil

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from click.testing import CliRunner

import arc2lake
from arc2lake import Selection, Settings
from arc2lake.cli.oxford import keplersc
from arc2lake.codes import PriorUsed, Suspicion
from arc2lake.lake import harm
from tests.helpers import edited, group

GIANT = 900000001
FAINT = 900000002
QUIET = 900000003


def add_slow_wave(units):
    rows = units[1].data
    rows["SAP_FLUX"] *= 1 + 0.1 * np.sin(np.arange(len(rows)) / 1000)


def add_fine_structure(units):
    """Real vectors have some, and it is what a large weight stamps onto a star."""
    for unit in units[1:]:
        unit.data["VECTOR_1"] += 3e-4 * (np.arange(len(unit.data)) // 40 % 2)


def centre_on_zero(units):
    units[1].data["SAP_FLUX"] -= np.nanmedian(units[1].data["SAP_FLUX"]) - 0.01


@pytest.fixture(scope="module")
def awkward(tmp_path_factory, on):
    """Three stars' files, their lake, and its run's summary."""
    folder = tmp_path_factory.mktemp("awkward")
    arc2lake.simulate(folder / "sky", stars=3, quarter=9, seed=3, rotation=0, transits=0, flares=0)
    files = sorted(folder.glob("sky/*_llc.fits"))
    cbv = next(folder.glob("sky/*_lcbv.fits"))
    edited(cbv, cbv, add_fine_structure)
    edited(files[0], files[0], add_slow_wave)
    edited(files[1], files[1], centre_on_zero)
    return files, folder / "lake.zarr", str(arc2lake.run(folder / "sky", folder / "lake.zarr", **on))


def test_the_flag_follows_its_definition_and_the_summary_says_what_to_try(awkward, on, tmp_path):
    _, lake, summary = awkward
    run = group(lake, quarter=9)
    assert run["noise_rose"].values.tolist() == [True, False, False]
    assert (run["noise_rose"] == (run["cdpp"].sel(stage="arc2") > 1.1 * run["cdpp"].sel(stage="jump"))).all()
    assert run["suspect"].values.tolist() == [True, False, False]
    assert int(run["suspect_reasons"][0]) == Suspicion.NOISE_ADDED | Suspicion.SIGNAL_REMOVED
    assert "Suspect: 1 light curve" in summary and "scatter rose" not in summary
    assert "In 1, detrending raised the CDPP by over 10%; try --prior ensemble." in summary
    own = shutil.copytree(lake, tmp_path / "own.zarr")
    for name, settings in (("prior", Settings(prior="ensemble")), ("bare", Settings(detrend=False))):
        assert "Suspect" not in str(arc2lake.correct(own, name=name, settings=settings, **on))
        assert not group(own, name, 9)["noise_rose"].any()


@pytest.mark.slow
def test_status_the_report_and_plots_show_it(awkward, cli, tmp_path):
    _, lake, _ = awkward
    assert arc2lake.status(lake)["groups"]["q09/arc2"]["noise_rose"] == 1
    assert "1 suspect (1 noise_added, 1 signal_removed)" in cli("status", lake).stdout
    numbers = arc2lake.report(lake, tmp_path / "report.html")
    assert numbers["noise_rose"] == 1 and [star["target"] for star in numbers["noisier"]] == [GIANT]
    assert numbers["suspect"] == 1 and [star["target"] for star in numbers["in_doubt"]] == [GIANT]
    first_topic = (tmp_path / "report.html").read_text().split("</nav>")[1].split("<h2")[1]
    assert "Stars to distrust" in first_topic and f"<td>{GIANT}</td>" in first_topic and first_topic.count("<img") == 1
    titles = [arc2lake.plot(lake, target).subfigs[0].get_suptitle() for target in (GIANT, FAINT, QUIET)]
    assert ["Suspect in Q9" in title for title in titles] == [True, False, False]
    assert ["centred on zero" in title for title in titles] == [False, True, False]


def test_tables_and_headers_hold_it(awkward, tmp_path):
    files, lake, _ = awkward
    with pytest.warns(UserWarning, match=f"SUSPECT is set in 1 file, such as: KIC {GIANT}"):
        *curves, table = arc2lake.export(lake, out=tmp_path / "fits", metrics=tmp_path / "metrics.csv")
    assert [fits.getval(path, "SUSPECT", 1) for path in curves] == [True, False, False]
    reasons = pd.read_csv(table)["suspect_reasons"].fillna("").tolist()
    assert reasons == [fits.getval(path, "SUSPWHY", 1) for path in curves] == ["noise_added signal_removed", "", ""]
    np.testing.assert_array_equal(fits.getdata(curves[0])["TREND_ERR"], group(lake, quarter=9)["trend_err"][0])
    assert [fits.getval(path, "NOISROSE", 1) for path in curves] == [True, False, False]
    assert pd.read_csv(table)["noise_rose"].tolist() == [True, False, False]
    assert arc2lake.open_metrics(lake)["noise_rose"].values.tolist() == [[True, False, False]]
    CliRunner().invoke(keplersc, [str(files[0]), str(files[0].parent), "--savedir", str(tmp_path)])
    assert fits.getval(tmp_path / files[0].name, "NOISROSE", 1) is True
    assert fits.getval(tmp_path / files[0].name, "SUSPWHY", 1) == "noise_added signal_removed"


def test_the_reasons_stay_bits_where_a_star_was_not_observed(awkward, on, tmp_path):
    own = shutil.copytree(awkward[1], tmp_path / "own.zarr")
    arc2lake.simulate(tmp_path / "sky", stars=1, quarter=0, rotation=0)
    arc2lake.run(tmp_path / "sky", own, **on)
    is_lost = arc2lake.open_metrics(own)["suspect_reasons"] & int(Suspicion.SIGNAL_REMOVED) != 0
    assert is_lost.values.tolist() == [[False] * 3, [True, False, False]]


def test_opening_such_a_star_warns(awkward, recwarn):
    _, lake, _ = awkward
    arc2lake.open_star(lake, QUIET)
    arc2lake.open_star(lake, FAINT, normalize=False)
    assert not recwarn.list
    with pytest.warns(UserWarning, match=f"KIC {GIANT} is suspect in Q9: .*; try --prior ensemble") as caught:
        arc2lake.open_star(lake, GIANT)
    assert ["slow signal" in str(one.message) for one in caught] == [False, True]
    with pytest.warns(UserWarning, match="centred on zero.*normalize=False"):
        arc2lake.open_star(lake, FAINT)


def test_the_function_and_the_lake_agree_on_a_star_that_is_centred_on_zero(awkward, on, tmp_path):
    _, lake, summary = awkward
    assert "In 1 star the flux is centred on zero, so the metrics in ppm are NaN" in summary
    stored = arc2lake.open_quarter(lake).sel(target=FAINT).load()
    vectors = group(lake, "cbv", 9)["vectors"].sel(channel=int(stored["channel"])).values
    crowding = {name: float(stored[name]) for name in ("crowdsap", "flfrcsap")}
    with pytest.warns(UserWarning, match="centred on zero"):
        alone = arc2lake.correct_light_curve(stored["sap_flux"].values, vectors, **crowding)
    np.testing.assert_allclose(alone["flux"], stored["flux"], atol=1e-4)
    for result in (alone, stored):
        assert result["status"] == 0 and result["cdpp"].drop_sel(stage="pdc").isnull().all()
    own = shutil.copytree(lake, tmp_path / "own.zarr")
    hosts = arc2lake.inject(own, trials=4, select=Selection(targets=[FAINT, QUIET]), **on)["target"]
    assert (hosts == QUIET).all()


@pytest.mark.parametrize(
    ("prior", "has_pointing", "expected"),
    [
        (PriorUsed.PAPER, False, "try --prior ensemble"),
        (PriorUsed.ENSEMBLE, True, "try a lower --max-cbvs or --no-pointing"),
        (PriorUsed.NONE, True, "try --no-pointing"),
        (PriorUsed.NONE, False, "try --no-jumps"),
    ],
)
def test_the_advice_names_only_stages_that_were_applied(prior, has_pointing, expected):
    assert harm.advice(Suspicion.NOISE_ADDED, prior, has_pointing=has_pointing) == expected
    assert harm.advice(Suspicion.SIGNAL_REMOVED, PriorUsed.NONE, has_pointing=True) == "try --cbv none"


def test_the_summary_does_not_grow_with_the_sectors(tmp_path, on):
    lines = []
    for count in (2, 6):
        for sector in range(1, count + 1):
            arc2lake.simulate(tmp_path / "sky", stars=2, sector=sector, exptime=1800, rotation=0)
        summary = str(arc2lake.run(tmp_path / "sky", tmp_path / f"{count}.zarr", **on))
        assert f"{2 * count} corrected" in summary
        lines.append([line for line in summary.splitlines() if "In " not in line and "Suspect" not in line])
    assert len(lines[0]) == len(lines[1]) <= 7
