"""QLP's light curves, beside those of TESS-SPOC."""

import shutil

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table

import arc2lake
from arc2lake import Arc2LakeError, Selection, Settings
from arc2lake.missions import mirrors
from arc2lake.missions.products.tess_qlp import TESS_QLP
from arc2lake.missions.tess import folder_of
from arc2lake.pipeline.correct import planning
from tests.helpers import edited, group
from tests.servers import web_server

STAR = 90000000001
NODE = "s0024-1800s-qlp"
SAID = "QLP has no errors and no PDC flux"


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    folder = tmp_path_factory.mktemp("qlp")
    return folder, arc2lake.simulate(folder, stars=18, sector=24, author="QLP", seed=2, rotation=0, dropouts=0.3)


@pytest.fixture(scope="module")
def both(quick, on, tmp_path_factory):
    """A lake with QLP's sector 24, and with TESS-SPOC's curve of its first star."""
    folder = tmp_path_factory.mktemp("both")
    arc2lake.simulate(folder / "spoc", stars=1, sector=24, exptime=1800, seed=2, rotation=0, dropouts=0.3)
    summary = arc2lake.run([quick[0], *folder.glob("spoc/*_lc.fits")], folder / "lake", **on)
    assert summary.ok and summary.added == 19 and not summary.duplicates and SAID in str(summary)
    return folder / "lake"


def left_in(lake, truth):
    """The slow error of each star, over the size of its systematics."""
    flux = group(lake, quarter=NODE)["flux"].where(group(lake, "raw", NODE)["quality"] == 0)
    error = (flux / flux.median("cadence") - 1 - truth["signal"]).coarsen(cadence=48, boundary="trim").median()
    return error.std("cadence") / truth["systematics"].where(flux.notnull()).std("cadence")


@pytest.mark.parametrize(("sector", "node", "bit"), [(24, NODE, 2**12), (74, "s0074-200s-qlp", 2**30)])
def test_both_layouts_go_in_bit_for_bit_and_imprecise_cadences_stay_out_of_the_fit(folder, new, on, sector, node, bit):
    arc2lake.simulate(folder, stars=1, sector=sector, author="QLP", rotation=0)
    assert arc2lake.run(folder, new, **on).ok
    table = fits.getdata(next(folder.glob("*qlp*")))
    star = arc2lake.open_sector(new).isel(target=0).load()
    own = star.sel(cadence=table["CADENCENO"])
    assert ("DET_FLUX" in table.names) == (sector > 55) and star["sap_flux"].count() == len(table)
    assert all((own[name] == table[name.upper()]).all() for name in ("time", "sap_flux", "quality"))
    assert star["flux"].attrs["units"] == "1" and np.isnan(star["teff"]) and SAID in star.attrs["note"]
    assert not (star["flux_err"].count() or star["pdcsap_flux"].count() or star["cdpp"].sel(stage="pdc").count())
    imprecise = own["quality"] == bit
    assert imprecise.any() and own["flux"][imprecise].notnull().all()
    assert group(new, quarter=node).attrs["settings"]["quality_mask"] & bit


def test_it_is_detrended_with_the_missions_vectors_and_with_derived_ones(both, quick, new, on):
    assert left_in(both, quick[1]).median() < 0.15 and group(both, quarter=NODE)["n_jumps"].any()
    assert arc2lake.run(list(quick[0].glob("*qlp*")), new, settings=Settings(derive_cbvs=True), **on).ok
    assert left_in(new, quick[1]).median() < 0.4


def test_readers_never_mix_it_with_spoc(both, folder, new, on):
    shutil.copytree(both, new)
    arc2lake.simulate(folder, stars=1, sector=25, author="QLP")
    assert arc2lake.run(folder, new, **on).ok
    for read in (
        lambda **more: arc2lake.open_star(new, STAR, **more),
        lambda **more: arc2lake.open_metrics(new, **more),
    ):
        with pytest.warns(
            UserWarning, match="another pipeline's curves are used: QLP sector 24 at 1800 s, QLP sector 25"
        ):
            assert np.unique(read()["sector"]).tolist() == [24]
        theirs = read(author="qlp")
        assert np.unique(theirs["sector"]).tolist() == [24, 25] and theirs.attrs["author"] == "QLP"
    assert arc2lake.open_sector(new, 24, author="TESS-SPOC").sizes["target"] == 1
    assert arc2lake.open_star(new, STAR + 1).attrs["author"] == "QLP"
    assert "QLP" in arc2lake.open_events(new)["author"]
    with pytest.raises(Arc2LakeError, match="choose from Kepler, SPOC, K2, QLP, pixels"):
        Selection(authors="eleanor")


@pytest.mark.slow
def test_every_command_does_without_errors_and_pdc_and_says_so(both, new, cli, tmp_path, on):
    import lightkurve

    lake = shutil.copytree(both, tmp_path / "lake")
    assert cli("verify", lake, "--sources").exit_code == 0 and NODE in cli("status", lake).stdout
    printed = cli("inject", lake, "--signal", "flares", "--trials", 4).stdout
    assert "flares QLP" in printed and "flares SPOC" in printed and "of 8" not in printed
    assert cli("report", lake, "--author", "QLP", "--out", tmp_path / "r.html").exit_code == 0
    page = (tmp_path / "r.html").read_text()
    assert SAID in page and "<th>PDC</th>" not in page and "TESS (QLP)" in page
    overview = arc2lake.plot(lake, STAR, author="QLP", fits=True, scan=True).subfigs[0]
    assert SAID in overview.get_suptitle()
    assert not [line for axes in overview.axes for line in axes.lines if "PDC" in line.get_label()]

    done = cli("export", lake, "--targets", STAR, "--out", tmp_path / "fits", "--metrics", tmp_path / "m.ecsv")
    spoc, exported, table = done.stdout.split()
    assert (
        SAID in done.stderr and SAID in Table.read(table).meta["note"] and SAID in fits.getval(exported, "ARC2NOTE", 1)
    )
    assert list(Table.read(table)["author"]) == ["SPOC", "QLP"]
    assert {"FLUX_ERR", "PDCSAP_FLUX"} & set(fits.getdata(exported).names) == set() and "FLUX_ERR" in fits.getdata(
        spoc
    ).names
    for curve in (lightkurve.read(exported), arc2lake.to_lightkurve(lake, STAR, author="QLP", normalize=False)):
        assert np.nanmedian(curve.flux.value) == pytest.approx(1, abs=0.01) and not curve.flux.unit.bases
    assert arc2lake.ingest(exported, new, **on).added == 1 and (new / NODE / "raw").exists()


@pytest.mark.slow
def test_mast_fetches_it_by_name_with_the_two_minute_vectors(quick, tmp_path, new, cli, monkeypatch):
    for path in sorted(quick[0].glob("*qlp*"))[:3]:
        tic = path.name.split("-")[1][:16]
        (home := tmp_path.joinpath("mast/hlsp/qlp/s0024", *(tic[at : at + 4] for at in (0, 4, 8, 12)))).mkdir(
            parents=True
        )
        shutil.copy(path, home)
    arc2lake.simulate(tmp_path / "made", stars=1, sector=24, seed=2)
    vectors = next(tmp_path.glob("made/*cbv.fits"))
    key = f"ffi/s0024/2020/107/4-2/{vectors.name}"
    for name, data in {
        key: vectors.read_bytes(),
        "download_scripts/sector/tesscurl_sector_24_cbv.sh": f"curl https://example.invalid/{key}".encode(),
    }.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_bytes(data)
    for variable in ("ARC2LAKE_MAST_TESS_URL", "ARC2LAKE_MAST_TESS_CBV_URL"):
        monkeypatch.setenv(variable, str(tmp_path))
    words = "run", "mast", "--sectors", 24, "--authors", "qlp", "--lake", new
    done = cli(*words, "--targets", f"{STAR},7")
    assert done.exit_code == 0 and "1 added, 1 not observed" in done.stdout and "at 120 s are averaged" in done.stdout
    assert "2 added, 1 already there" in cli(*words).stdout
    assert left_in(new, quick[1]).max() < 0.3
    arc2lake.export(new, metrics=tmp_path / "m.csv")
    assert set(pd.read_csv(tmp_path / "m.csv")["author"]) == {"QLP"}


def test_a_real_file_keeps_its_transits_and_loses_its_thermal_ramps(tess, new, on):
    from tests.tess.test_real_data import depth

    assert arc2lake.run(next(tess.glob("odd/*qlp*")), new, cbv=next(tess.glob("cbv/*4-1-s0002*")), **on).ok
    star = arc2lake.open_sector(new).isel(target=0).load()
    before, after = (star[name].where(star["flux"].notnull()).values for name in ("sap_flux", "flux"))
    assert depth(star["time"].values, after) == pytest.approx(depth(star["time"].values, before), rel=0.04)
    assert np.nanmean(before[:20]) < 0.998 and np.nanmean(after[:20]) == pytest.approx(1, abs=4e-4)


def issue(original, folder, version):
    """Another version of a file, whose first time is that many minutes later."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / original.name.replace("_v01_", f"_v{version:02d}_")
    return edited(original, path, lambda units: units[1].data["TIME"].__iadd__(version / 1440))


def versions_in(lake, quick):
    first = fits.getdata(min(quick[0].glob("*qlp*")))["TIME"][0]
    return np.round(1440 * (group(lake, "raw", NODE)["time"].min("cadence").values - first)).tolist()


@pytest.mark.parametrize("commands", [[[1], [2]], [[2], [1]], [[1, 2, 10]], [[2], [1, 2]]])
def test_a_later_version_wins(quick, folder, new, on, commands):
    for versions in commands:
        arc2lake.ingest([issue(min(quick[0].glob("*qlp*")), folder, one) for one in versions], new, **on)
    latest = max(map(max, commands))
    assert versions_in(new, quick) == [latest]


def test_a_later_version_that_an_earlier_release_passed_over_is_read_again(quick, folder, new, monkeypatch):
    for version in (1, 2):
        issue(min(quick[0].glob("*qlp*")), folder, version)
    with monkeypatch.context() as patch:
        patch.setattr(TESS_QLP.archive, "version_of", lambda name: 1, raising=False)
        arc2lake.ingest(folder, new, workers=1, progress=False)
    assert versions_in(new, quick) == [1]
    summary = arc2lake.ingest(folder, new, workers=1, progress=False)
    assert versions_in(new, quick) == [2] and "version 2 wins over its version 1" in str(summary)


@pytest.fixture
def two_hosts(quick, tmp_path, monkeypatch):
    """A function that puts a version of the nth star in the bucket or on the archive's own host."""

    def put(nth, version, place):
        home = {"bucket": "bucket/mast/hlsp", "web": "web/hlsps"}[place]
        issue(sorted(quick[0].glob("*qlp*"))[nth], tmp_path / home / "qlp/s0024" / folder_of(STAR + nth), version)

    monkeypatch.setenv("ARC2LAKE_MAST_TESS_URL", str(tmp_path / "bucket"))
    with web_server(tmp_path / "web") as (url, _):
        monkeypatch.setenv("ARC2LAKE_MAST_HLSP_URL", f"{url}/hlsps")
        yield put


def fetch(lake, on, **filters):
    select = Selection(sectors=[24], authors=["QLP"], **filters)
    return arc2lake.run("mast", lake, select=select, settings=Settings(detrend=False), **on)


def test_targets_get_their_latest_version_from_the_bucket_or_the_archive(two_hosts, quick, new, on):
    for arguments in [
        (0, 1, "bucket"),
        (1, 2, "bucket"),
        (2, 1, "web"),
        (3, 1, "bucket"),
        (3, 2, "web"),
        (4, 3, "web"),
    ]:
        two_hosts(*arguments)
    summary = fetch(new, on, targets=range(STAR, STAR + 6))
    assert (summary.added, summary.not_observed) == (5, 1) and versions_in(new, quick) == [1, 2, 1, 2, 3]


def test_a_whole_sector_that_the_bucket_lacks_comes_from_the_archive(two_hosts, new, on):
    with pytest.raises(Arc2LakeError, match=r"no folders of light curves in .*bucket.* and in http"):
        fetch(new, on)
    for nth in range(2):
        two_hosts(nth, 1, "web")
    assert fetch(new, on).added == 2 and "as listed on" in str(fetch(new, on))


def test_an_archive_that_cannot_be_reached_costs_only_what_the_bucket_lacks(two_hosts, new, on, monkeypatch):
    two_hosts(0, 1, "bucket")
    monkeypatch.setenv("ARC2LAKE_MAST_HLSP_URL", "http://127.0.0.1:9")
    with pytest.warns(UserWarning, match="files that the bucket lacks cannot be sought"):
        assert fetch(new, on, targets=[STAR, STAR + 1]).added == 1


def test_an_archive_that_fails_part_way_costs_no_more(two_hosts, new, on, monkeypatch, tmp_path):
    two_hosts(0, 1, "bucket")
    monkeypatch.setenv("ARC2LAKE_RETRY_SECONDS", "0")
    with web_server(tmp_path, lambda path: 503 if path.endswith(".fits") else None) as (url, _):
        monkeypatch.setenv("ARC2LAKE_MAST_HLSP_URL", url)
        with pytest.warns(UserWarning, match=r"cannot be sought at .* 503"):
            assert fetch(new, on, targets=[STAR]).added == 1


def test_whoever_has_a_mirror_of_the_bucket_is_not_sent_to_the_real_archive(monkeypatch):
    monkeypatch.delenv("ARC2LAKE_MAST_CBV_URL")
    assert mirrors.beside_bucket("qlp") == ""
    monkeypatch.delenv("ARC2LAKE_MAST_URL")
    assert mirrors.beside_bucket("qlp") == "https://archive.stsci.edu/hlsps/qlp"


@pytest.fixture
def with_bit_29(quick, folder):
    def flag(units):
        units[1].data["QUALITY"][100:110] = 2**29

    original = min(quick[0].glob("*qlp*"))
    return edited(original, folder / original.name, flag)


def test_bit_29_is_masked_by_default(with_bit_29, new, on):
    arc2lake.run(with_bit_29, new, settings=Settings(detrend=False), **on)
    star = arc2lake.open_sector(new).isel(target=0).load()
    flagged = star["quality"] == 2**29
    assert star["sap_flux"][flagged].count() == 10 and not star["flux"][flagged].count()


def test_a_run_with_the_earlier_default_mask_takes_the_same_command(with_bit_29, folder, new, monkeypatch):
    here = {"settings": Settings(detrend=False), "workers": 1, "progress": False}
    with monkeypatch.context() as patch:
        patch.setattr(type(TESS_QLP), "defaults", TESS_QLP.defaults._replace(quality_mask=62143 | 2**30))
        patch.setattr(planning, "METHOD_VERSION", 3)
        arc2lake.run(with_bit_29, new, **here)
    assert "is kept as an earlier method made it" in str(arc2lake.run(with_bit_29, new, **here))
    arc2lake.simulate(folder / "next", stars=1, sector=25, author="QLP")
    assert arc2lake.run(folder / "next", new, **here).corrected == 2
    assert group(new, quarter=NODE).attrs["settings"]["quality_mask"] & 2**29
    assert arc2lake.correct(new, **here).reused == 2
