"""K2 from its files, through the lake, to every output."""

import gzip
import shutil
from unittest import mock

import lightkurve
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits

import arc2lake
from arc2lake import Arc2LakeError, Selection, Settings
from arc2lake.archive.tables import read_targets
from arc2lake.missions.products.k2_long import K2_LONG, K2Reader
from tests.archive.test_inputs import cards, tarball
from tests.helpers import edited, group
from tests.servers import web_server

FIRST = 800_000_001


def assert_bit_for_bit(lake, path):
    table = fits.getdata(path)
    star = group(lake, "raw", f"c{fits.getval(path, 'CAMPAIGN'):02d}").sel(target=fits.getval(path, "KEPLERID"))
    for name, column in K2_LONG.reader.columns.items():
        own = star[name].sel(cadence=table["CADENCENO"].astype(int)).values
        assert own.tobytes() == table[column].astype(own.dtype).tobytes(), name


@pytest.fixture(scope="module")
def campaigns(tmp_path_factory):
    """Three stars in campaign 5, and in each half of campaign 11, with CBV files."""
    folder = tmp_path_factory.mktemp("campaigns")
    for number in (5, 111, 112):
        arc2lake.simulate(folder, stars=3, campaign=number, seed=3)
    return folder


@pytest.fixture(scope="module")
def k2_lake(campaigns, on, tmp_path_factory):
    """Corrected with no flags and no CBVs."""
    lake = tmp_path_factory.mktemp("k2") / "lake.zarr"
    assert arc2lake.run(sorted(campaigns.glob("*_llc.fits")), lake, **on).corrected == 9
    return lake


def test_campaigns_go_in_bit_for_bit_from_any_source_and_short_cadence_is_skipped(campaigns, folder, new, cli):
    paths = sorted(campaigns.glob("*_llc.fits"))
    (folder / "some.tgz").write_bytes(tarball(paths[:4]))
    (folder / "one.fits.gz").write_bytes(gzip.compress(paths[4].read_bytes(), 1))
    edited(paths[5], folder / "short.fits", cards(OBSMODE="short cadence"))
    edited(paths[5], folder / "later.fits", cards(CAMPAIGN=20))
    done = cli("ingest", folder, paths[5], "--lake", new)
    assert (
        "6 added" in done.stdout and "1 K2 short cadence" in done.stdout and "CAMPAIGN 20 is impossible" in done.stdout
    )
    for path in paths[:6]:
        assert_bit_for_bit(new, path)
    assert cli("verify", new, "--sources").exit_code == 0
    assert group(new, "raw", "c112").attrs.items() >= {"mission": "K2", "campaign": 112}.items()


def test_files_that_an_earlier_release_skipped_are_read_again(campaigns, files, new, threads):
    sources = [files[0], next(campaigns.glob("*c05_llc.fits"))]
    with mock.patch.object(K2Reader, "other_kind", lambda *_: "K2"):
        assert arc2lake.ingest(sources, new, **threads).skipped == {"K2": 1}
    assert arc2lake.ingest(sources, new, **threads).added == 1 and not arc2lake.status(new)["skipped"]


def test_readers_take_campaigns_and_their_halves(k2_lake):
    campaign = arc2lake.open_campaign(k2_lake, 5)
    assert (campaign["cdpp"].sel(stage="arc2") < 0.5 * campaign["cdpp"].sel(stage="sap")).all()
    with pytest.raises(Arc2LakeError, match="several campaigns, so name one: 111, 112"):
        arc2lake.open_campaign(k2_lake, 11)
    with pytest.raises(Arc2LakeError, match="has no campaign 10"):
        arc2lake.open_metrics(k2_lake, campaigns=[5, 10])
    with pytest.raises(Arc2LakeError, match="see open_campaign"):
        arc2lake.open_quarter(k2_lake)
    metrics = arc2lake.open_metrics(k2_lake, campaigns=[11])
    assert metrics["campaign"].values.tolist() == [111, 112] and (metrics["pointing_status"] == 1).all()
    star = arc2lake.open_star(k2_lake, f"EPIC {FIRST}").load()
    assert np.unique(star["campaign"]).tolist() == [5, 111, 112] and star["pos_corr1"].count()
    undone = (star["flux"] + star["pointing"]).where(star["campaign"] == 5, drop=True)
    assert (
        np.ma.corrcoef(*np.ma.masked_invalid([undone, star["jump_flux"].sel(cadence=undone["cadence"])]))[0, 1] > 0.9999
    )
    assert set(arc2lake.open_events(k2_lake, campaigns=[5])["campaign"].values) <= {5}
    curve = arc2lake.to_lightkurve(k2_lake, FIRST, campaigns=[5])
    assert (curve.mission, curve.meta["CAMPAIGN"], curve.label) == ("K2", 5, f"EPIC {FIRST}")


def test_lightkurve_reads_an_export_as_k2s(k2_lake, tmp_path, cli):
    cli("export", k2_lake, "--campaigns", 111, "--out", tmp_path, "--metrics", tmp_path / "m.csv")
    curve = lightkurve.read(tmp_path / f"ktwo{FIRST}-c111_arc2.fits")
    assert isinstance(curve, lightkurve.KeplerLightCurve) and (curve.mission, curve.campaign) == ("K2", 111)
    ours = arc2lake.open_campaign(k2_lake, 111).sel(target=FIRST, cadence=curve["cadenceno"].value.astype(int))
    for column, name in {"flux": "flux", "pointing_model": "pointing", "pos_corr1": "pos_corr1"}.items():
        np.testing.assert_array_equal(curve[column].value, ours[name])
    assert curve.meta["POINTING"] == "removed" and set(pd.read_csv(tmp_path / "m.csv")["pointing_status"]) == {
        "removed"
    }


def test_one_light_curve_gets_the_lakes_numbers(campaigns, k2_lake):
    path = campaigns / f"ktwo{FIRST}-c05_llc.fits"
    ours = arc2lake.open_campaign(k2_lake, 5).sel(target=FIRST)
    for bitmask in ("default", "none"):  # the first drops the rows of the firings
        result = arc2lake.correct_light_curve(lightkurve.read(path, quality_bitmask=bitmask))
        for name in ("flux", "flux_err", "jump_flux"):
            np.testing.assert_allclose(result[name], ours[name].sel(cadence=result["cadence"]), rtol=1e-7)
    table = fits.getdata(path)
    with pytest.warns(UserWarning, match="the roll is still in the flux"):
        arc2lake.correct_light_curve(table["SAP_FLUX"], time=table["TIME"])
    with pytest.raises(Arc2LakeError, match="Kepler's light curves are not corrected for pointing"):
        arc2lake.correct_light_curve(table["SAP_FLUX"], pos_corr1=table["POS_CORR1"], pos_corr2=table["POS_CORR2"])


def test_the_plot_shows_the_model_along_the_roll(k2_lake):
    panels = arc2lake.plot(k2_lake, FIRST, campaign=5, scan=True).subfigs[1].axes
    points, model = (np.concatenate([panel.lines[row].get_xydata() for panel in panels]) for row in (0, 1))
    assert np.ptp(points[:, 0]) > 0.5 and np.std(points[:, 1] - model[:, 1]) < 0.5 * points[:, 1].std()


@pytest.mark.slow
def test_vectors_are_used_once_given_and_every_command_works(campaigns, k2_lake, tmp_path, cli):
    lake = shutil.copytree(k2_lake, tmp_path / "lake")
    done = cli("run", campaigns, "--campaigns", 5, "--lake", lake)
    assert done.exit_code == 0 and "3 computed" in done.stdout and "The CBVs helped" in done.stdout
    after, before = (group(one, "arc2", "c05")["pdc_disagreement"].median() for one in (lake, k2_lake))
    assert after < 0.5 * before
    assert cli("plot", lake, f"EPIC{FIRST}", "--campaign", 5, "--fits", "--out", tmp_path / "star.png").exit_code == 0
    trials = arc2lake.inject(lake, "transits", trials=6, select=Selection(campaigns=[5]), workers=1, progress=False)
    assert trials["recovered_share"].median() == pytest.approx(1, abs=0.02)
    assert cli("report", lake, "--campaigns", 5, "--out", tmp_path / "r.html").exit_code == 0
    assert "The pointing stage, for the roll" in (tmp_path / "r.html").read_text()
    assert cli("verify", lake).exit_code == 0 and "c112/arc2" in cli("status", lake).stdout


def test_a_new_star_leaves_the_others_alone_when_there_are_no_vectors(campaigns, new, on):
    first, second, _ = sorted(campaigns.glob("*c111_llc.fits"))
    arc2lake.run(first, new, **on)
    summary = arc2lake.run(second, new, **on)
    assert (summary.corrected, summary.reused) == (1, 1) and "ensemble" not in str(summary)


def test_one_number_is_three_stars(campaigns, files, curves, folder, new, on):
    sources = {"KIC": files[0], "TIC": curves[0], "EPIC": campaigns / f"ktwo{FIRST}-c111_llc.fits"}
    for catalog, path in sources.items():
        keyword = "TICID" if catalog == "TIC" else "KEPLERID"
        edited(path, folder / f"{catalog}.fits", cards(**{keyword: 211916756}, OBJECT=f"{catalog} 211916756"))
    assert arc2lake.run(folder, new, settings=Settings(cbvs=False), **on).corrected == 3
    with pytest.raises(Arc2LakeError, match="write 'EPIC 211916756' or 'KIC 211916756' or 'TIC 211916756'"):
        arc2lake.open_star(new, 211916756)
    for catalog, word in {"KIC": "quarter", "TIC": "sector", "EPIC": "campaign"}.items():
        assert word in arc2lake.open_star(new, f"{catalog} 211916756").coords
    table = pd.read_csv(arc2lake.export(new, metrics=folder / "m.csv")[0]).set_index("catalog")
    assert table["pointing_status"].to_dict() == {"KIC": "not_tried", "TIC": "removed", "EPIC": "removed"}
    assert " ".join(table.columns[-6:]) == "pointing_status tessmag n_uncovered suspect suspect_reasons n_spikes"
    (folder / "stars.csv").write_text("epic\n211916756\n")
    only = Selection(targets=read_targets(folder / "stars.csv"))
    assert arc2lake.correct(new, name="one", select=only, **on).corrected == 1


def test_the_exoplanet_archives_hosts_are_matched_to_k2s_stars(tmp_path):
    heading = "hostname,tic_id,ra,dec,pl_tranmid,pl_orbper,pl_trandur"
    rows = ["K2-95,TIC 195193025,129.3627,18.9767,2457141.3,10.13,2.9", "EPIC 201170410,,170.14,-4.81,2456815.1,6.8,1"]
    (tmp_path / "ps.csv").write_text("\n".join([heading, *rows, "pi Men,TIC 261136679,84.3,-80.5,2458325.5,6.27,3"]))
    settings = Settings(ephemerides=arc2lake.read_ephemerides(tmp_path / "ps.csv")).for_product(K2_LONG)
    found = [(one.target, one.position, round(one.epoch, 1)) for one in settings.ephemerides]
    assert found == [(-1, (129.3627, 18.9767), 2308.3), (201170410, (), 1982.1)]


@pytest.mark.slow
def test_mast_fetches_campaigns_and_their_vectors(campaigns, s3, folder, new, cli, monkeypatch):
    bucket = s3.place("public")
    for path in campaigns.glob("*_llc.fits"):
        number = fits.getval(path, "CAMPAIGN")
        s3.fs.pipe(f"{bucket}/k2/public/lightcurves/c{number}/800000000/00000/{path.name}", path.read_bytes())
    (folder / "k2/cbv").mkdir(parents=True)
    shutil.copy(campaigns / "ktwo-c05-d25_lcbv.fits", folder / "k2/cbv")
    (folder / "k2/cbv/ktwo-c05-d07_lcbv.fits").write_text("an earlier release")
    flags = "--lake", new, "--source-option", f"endpoint_url={s3.options_for(s3.port)['endpoint_url']}"
    with web_server(folder) as (url, _):
        monkeypatch.setenv("ARC2LAKE_MAST_URL", f"{bucket}/kepler/public/lightcurves")
        monkeypatch.setenv("ARC2LAKE_MAST_CBV_URL", f"{url}/kepler/cbv")
        done = cli("run", "mast", "--campaigns", 5, "--targets", f"EPIC {FIRST}, EPIC 211916756", *flags)
        assert done.exit_code == 0 and "1 added, 1 not observed" in done.stdout and "The CBVs helped" in done.stdout
        done = cli("run", "mast", "--campaigns", 11, *flags)
        assert done.exit_code == 0 and "6 added" in done.stdout and "lists no CBVs for campaign 111" in done.stderr
    assert K2_LONG.archive.keys(K2_LONG.span(3), 206089508, list) == ["206000000/89000/ktwo206089508-c03_llc.fits"]


def test_dropouts_are_removed_before_vectors_are_derived(folder, tmp_path, on):
    arc2lake.simulate(folder, stars=30, campaign=5, seed=3, rotation=0, transits=0, flares=0, dropouts=0)
    paths = sorted(folder.glob("*_llc.fits"))

    def derived(name):
        assert arc2lake.run(paths, tmp_path / name, settings=Settings(derive_cbvs=True), **on).ok
        return group(tmp_path / name, "arc2.cbv", "c05")["vectors"][0].dropna("vector").values.astype(float)

    def fall_at(row):
        def change(units):
            flux = units[1].data["SAP_FLUX"]
            flux[row:] -= 0.01 * np.nanmedian(flux)

        return change

    sound = derived("sound")
    for number, path in enumerate(paths):
        edited(path, path, fall_at(405 + 96 * number))
    with_falls = derived("with_falls")
    assert (group(tmp_path / "with_falls", quarter="c05")["n_jumps"] == 1).mean() > 0.7
    assert np.linalg.norm(sound @ with_falls.T, axis=1).min() > 0.99  # they span the same trends
