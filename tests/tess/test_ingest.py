"""Sectors into the lake: their reach, their vectors, and the archive."""

import gzip
import itertools
import re
import shutil
from unittest import mock

import numpy as np
import pytest
from astropy.io import fits

import arc2lake
from arc2lake import Arc2LakeError, Selection, Settings, storage
from arc2lake.codes import Status
from arc2lake.errors import StorageError
from tests.archive.test_inputs import cards, read, tarball, with_rows
from tests.helpers import SECTOR, assert_same_lake, edited, group, wait_until
from tests.servers import proxy, web_server

JUMPS_ONLY = Settings(detrend=False)
COLUMNS = "time", "sap_flux", "sap_flux_err", "pdcsap_flux", "quality"


def shifted(column, by):
    def change(units):
        for unit in units[1:]:
            unit.data[column] += by

    return change


def assert_bit_for_bit(lake, node, path):
    table = fits.getdata(path)
    star = group(lake, "raw", node).sel(target=fits.getval(path, "TICID"))
    for name in COLUMNS:
        own = star[name].sel(cadence=table["CADENCENO"].astype(int)).values
        assert own.tobytes() == table[name.upper()].astype(own.dtype).tobytes(), name
    assert star["sap_flux"].count() == np.isfinite(table["SAP_FLUX"]).sum()


@pytest.mark.slow
def test_every_cadence_length_and_a_future_sector_share_a_lake_with_a_quarter(files, cbv, folder, new, cli):
    sectors = {20: 27, 120: 27, 200: 400, 600: 27, 1800: 1}
    for exptime, number in sectors.items():
        arc2lake.simulate(folder / str(exptime), stars=1, sector=number, exptime=exptime, channels=[7])
    paths = {exptime: next((folder / str(exptime)).glob("*lc.fits")) for exptime in sectors}
    packed = folder.parent / "fast.tgz"
    packed.write_bytes(tarball(sorted((folder / "20").iterdir())))
    (zipped := folder.parent / "one.fits.gz").write_bytes(gzip.compress(paths[120].read_bytes(), 1))
    others = [folder / name for name in ("200", "600", "1800")]
    done = cli("run", packed, zipped, *others, files[0], cbv, *(folder / "120").glob("*cbv*"), "--lake", new)
    assert done.exit_code == 0 and "6 added" in done.stdout
    for exptime, number in sectors.items():
        assert_bit_for_bit(new, node := f"s{number:04d}-{exptime}s", paths[exptime])
        raw = group(new, "raw", node)
        result = group(new, "arc2", node)
        assert [raw[name].item() for name in ("channel", "camera", "ccd")] == [7, 2, 3] and "kepmag" not in raw
        assert "2457000" in raw["time"].attrs["long_name"] and raw.attrs["time_zero"] == 2457000
        assert result["status"] == 0 and result.attrs["settings"]["max_cbvs"] == 16 and "tessmag" in result.coords
    assert group(new).attrs["settings"]["max_cbvs"] == 8
    assert cli("verify", new, "--sources").exit_code == 0 and "s0027-20s/arc2" in cli("status", new).stdout


@pytest.fixture
def partial(curves, folder):
    """The middle of three stars; and two more, which reach further back and further on."""
    parts = [slice(300, 3000)] * 3 + [slice(0, 2000), slice(1000, None)]
    return [edited(path, folder / path.name, with_rows(rows)) for path, rows in zip(curves, parts, strict=False)]


@pytest.mark.slow
def test_a_later_file_may_reach_further(partial, sector, tmp_path, new, on):
    options = {"cbv": list(sector.glob("*cbv.fits")), "shard_size": 2, **on}
    for paths in (partial[:3], partial[3], partial[4]):
        assert arc2lake.run(paths, new, **options).ok
    arc2lake.run(partial, tmp_path / "once", **options)
    assert_same_lake(new, tmp_path / "once", node=SECTOR)
    for path in partial:
        assert_bit_for_bit(new, SECTOR, path)
    assert arc2lake.verify(new, sources=True, **on) == [] and arc2lake.run(partial, new, **options).corrected == 0

    before = {path: path.read_bytes() for path in (new / SECTOR).rglob("*/c/*/0") if path.is_file()}
    for key in ("raw/_ledger/catalog.jsonl.gz", "cbv/_ledger/channels.json", "arc2/flux/c/1/0"):
        (new / SECTOR / key).write_bytes(b"damaged")
        assert arc2lake.verify(new, **on) and arc2lake.verify(new, repair=True, **on) == []
    assert {path: path.read_bytes() for path in before} == before


def test_a_widened_run_can_be_opened_while_it_is_computed_again(partial, new, threads, monkeypatch):
    arc2lake.run(partial[:3], new, shard_size=2, settings=JUMPS_ONLY, **threads)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("arc2lake.pipeline.correct.channels.prepare_all", mock.Mock(side_effect=KeyboardInterrupt))
        arc2lake.run(partial[3], new, settings=JUMPS_ONLY, **threads)
    waiting = arc2lake.open_sector(new, allow_unfinished=True).load()
    assert (waiting["status"] == Status.PENDING).all() and not waiting["flux"].count() and waiting["sap_flux"].count()
    assert arc2lake.correct(new, settings=JUMPS_ONLY, **threads).corrected == 4 and not arc2lake.verify(new, **threads)


@pytest.mark.slow
def test_a_widening_that_dies_at_any_write_loses_nothing(partial, tmp_path, threads, monkeypatch):
    before = tmp_path / "before"
    after = tmp_path / "after"
    budget = [10**6]
    arc2lake.run(partial[:3], before, shard_size=2, settings=JUMPS_ONLY, **threads)
    arc2lake.run(partial, after, shard_size=2, settings=JUMPS_ONLY, **threads)
    write = storage.Fence.write

    def mortal(self, place, data):
        budget[0] -= any(part in place.url for part in ("/raw/_ledger/", "/raw/time/c", "/raw/quality/c"))
        if budget[0] < 0 and "/leases/" not in place.url:
            raise StorageError("the storage died")
        write(self, place, data)

    monkeypatch.setattr(storage.Fence, "write", mortal)
    for allowed in itertools.count():
        lake = shutil.copytree(before, tmp_path / str(allowed))
        budget[0] = allowed
        try:
            arc2lake.ingest(partial[3], lake, **threads)
            break
        except StorageError:
            wait_until(
                lambda: not any(threads["client"].run(lambda dask_worker: dask_worker.state.executing_count).values())
            )
        budget[0] = 10**6
        with pytest.raises(Arc2LakeError, match="unfinished"):
            arc2lake.open_sector(lake)
        arc2lake.run(partial[3:], lake, settings=JUMPS_ONLY, **threads)
        assert_same_lake(lake, after, ("raw", "arc2"), SECTOR)
    assert allowed > 8


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (cards(SECTOR=None), "SECTOR is missing"),
        (cards(CAMERA=5), "no camera 5"),
        (cards(TICID=None, OBJECT="Vega"), "names no star"),
        (with_rows([5, 6, 6, 7]), "appears twice"),
        (lambda units: units[1].header.update(TIMEDEL=1 / 720), "TIMEDEL is 120 s, but its cadences are 600 s apart"),
        (shifted("TIME", 56999.5), "neither BTJD"),
    ],
)
def test_inconsistent_files_are_rejected_with_the_cause(curves, tmp_path, change, cause):
    assert cause in read(edited(curves[0], tmp_path / "any.fits", change)).cause


def test_a_file_without_timedel_or_gap_rows_and_in_full_bjd_is_the_same_star(curves, tmp_path):
    def change(units):
        units[1].data = units[1].data[np.isfinite(units[1].data["SAP_FLUX"])]
        units[1].data["TIME"] += 2457000
        del units[1].header["TIMEDEL"]

    ours = read(edited(curves[0], tmp_path / "any.fits", change))
    theirs = read(curves[0])
    assert ours.span == theirs.span and ours.arrays["sap_flux"].tobytes() == theirs.arrays["sap_flux"].tobytes()
    assert ours.span.extent == pytest.approx(theirs.span.extent, abs=1e-6)


def test_a_file_of_another_time_cannot_stretch_a_sector(curves, folder, new, on):
    far = edited(curves[3], folder / "far.fits", shifted("CADENCENO", 10**6))
    late = edited(curves[4], folder / "late.fits", shifted("TIME", 27))
    summary = arc2lake.ingest([*curves[:3], far, late], new, **on)
    assert summary.added == 3 and "are far from those of sector 27" in summary.rejected[str(far)]
    assert "+27.0 days" in summary.rejected[str(late)]
    assert group(new, "raw", SECTOR).sizes["cadence"] == len(fits.getdata(curves[0]))


def test_vectors_are_joined_on_cadence_number_and_spikes_are_kept(curves, sector, folder, tmp_path, new, on):
    def longer(units):
        for unit in units[1:]:
            unit.data = unit.data[np.r_[[0] * 40, : len(unit.data)]]
            unit.data["CADENCENO"][:40] -= np.arange(40, 0, -1, dtype="int32")
            unit.data["TIME"] += 0.005 - np.r_[40:0:-1, [0] * (len(unit.data) - 40)] / 144

    own = next(sector.glob("*_1-3-*"))
    arc2lake.run(curves[:6:2], new, cbv=own, **on)
    arc2lake.run(curves[:6:2], tmp_path / "other", cbv=edited(own, folder / "longer.fits", longer), **on)
    assert_same_lake(new, tmp_path / "other", ["arc2"], SECTOR)
    shown = group(new, "cbv", SECTOR).sel(channel=3)
    assert np.array_equal(shown["spike_vectors"][1], fits.getdata(own, 2)["VECTOR_2"])
    assert group(new, "arc2", SECTOR)["n_spikes"].sum() >= 3


@pytest.mark.parametrize(("number", "exptime"), [(28, 600), (28, 120)])
def test_vectors_of_another_sector_are_refused_by_name(curves, sector, folder, new, cli, number, exptime):
    arc2lake.simulate(folder, stars=1, sector=number, exptime=exptime, channels=[3])
    wrong = next(folder.glob("*cbv.fits"))
    cause = f"{wrong} is for sector {number} at {exptime} s"
    for words in (["run", curves[0], "--cbv", wrong, "--lake", new], ["correct", new]):
        assert (done := cli(*words)).exit_code == 1 and cause in done.stderr
    assert cli("run", curves[0], "--cbv", next(sector.glob("*_1-3-*")), "--lake", new).exit_code == 0
    assert cause in cli("run", curves[0], "--cbv", wrong, "--lake", new).stderr


def test_vectors_that_miss_the_stars_never_give_nan_quietly(curves, sector, folder, tmp_path, cli):
    own = next(sector.glob("*_1-3-*"))

    def cut(units):
        for unit in units[1:]:
            unit.data = unit.data[:100]

    for number, (path, code, said) in enumerate(
        [
            (edited(own, folder / "far.fits", shifted("CADENCENO", 10**5)), 1, "far.fits cannot be for sector 27"),
            (edited(own, folder / "cut.fits", cut), 3, f"cadences that are missing from {folder / 'cut.fits'}"),
            (next(sector.glob("*_4-2-*")), 3, "there are no CBVs for camera 1 CCD 3"),
        ]
    ):
        done = cli("run", curves[0], "--cbv", path, "--lake", tmp_path / str(number))
        assert done.exit_code == code and said in done.output


@pytest.mark.parametrize("held", ["1-3", "4-2"])
def test_ingest_says_why_it_leaves_out_vectors_of_another_time(sector, folder, new, on, held):
    arc2lake.ingest(next(sector.glob(f"*_{held}-*")), new, **on)
    before = group(new, "cbv", SECTOR).load()
    far = edited(next(sector.glob("*_1-3-*")), folder / "far.fits", shifted("CADENCENO", 10**5))
    reason = arc2lake.ingest(far, new, **on).duplicates[str(far)]
    assert reason.startswith("its cadences are far from those of the lake's other CBVs for sector 27")
    assert group(new, "cbv", SECTOR).identical(before)


@pytest.mark.slow
def test_a_lake_of_the_first_release_takes_sectors(released, sector, on):
    before = arc2lake.open_metrics(released).load()
    assert arc2lake.run(sector, released, **on).corrected == 24
    assert arc2lake.open_metrics(released, mission="Kepler").load().identical(before)
    assert arc2lake.open_sector(released)["flux"].count() > 0 and arc2lake.verify(released, **on) == []


@pytest.fixture(scope="module")
def archive(s3, tmp_path_factory):
    """Sector 27 in the archive's layout, with a pixel file beside each star."""
    folder = tmp_path_factory.mktemp("archive")
    bucket = s3.place("public")
    objects = {}
    script = ""
    for exptime, stars in ((120, 3), (20, 1), (600, 2)):
        arc2lake.simulate(made := folder / str(exptime), stars=stars, sector=27, exptime=exptime, channels=[3, 14])
        for path in made.iterdir():
            digits = next((word for word in path.name.replace("_", "-").split("-") if len(word) == 16), "")
            star = "/".join(digits[at : at + 4] for at in range(0, 16, 4))
            if exptime == 600:
                place = f"target/{star}" if digits else "cbv"
                objects[f"{bucket}/mast/hlsp/tess-spoc/s0027/{place}/{path.name}"] = path.read_bytes()
            elif digits:
                objects[key := f"{bucket}/tess/public/tid/s0027/{star}/{path.name}"] = path.read_bytes()
                objects[key.replace("lc.fits", "tp.fits")] = b"not to be fetched"
            else:
                key = f"ffi/s0027/2020/186/{path.name[24:27]}/{path.name}"
                (folder / "web/tess" / key).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(path, folder / "web/tess" / key)
                script += f"curl -C - -L -o {path.name} https://archive.invalid/missions/tess/{key}\n" * (
                    exptime == 120
                )
    (folder / "web/tess/download_scripts/sector").mkdir(parents=True)
    (folder / "web/tess/download_scripts/sector/tesscurl_sector_27_cbv.sh").write_text(f"#!/bin/sh\n{script}")
    s3.fs.pipe(objects)
    return bucket, folder / "web"


@pytest.fixture
def mirror(archive, s3, monkeypatch):
    """The options for the sources, and the requests to the bucket and for CBVs."""
    with web_server(archive[1]) as (url, fetched), proxy(s3.port) as (port, requests):
        monkeypatch.setenv("ARC2LAKE_MAST_URL", f"{archive[0]}/kepler/public/lightcurves")
        monkeypatch.setenv("ARC2LAKE_MAST_CBV_URL", f"{url}/kepler/cbv")
        yield {"endpoint_url": s3.options_for(port)["endpoint_url"]}, requests, fetched


@pytest.mark.slow
def test_mast_with_tic_numbers_at_each_cadence_length(mirror, new, cli):
    flags = "--sectors", 27, "--lake", new, "--source-option", f"endpoint_url={mirror[0]['endpoint_url']}"
    done = cli("run", "mast", "--targets", "TIC 90000000001, TIC 5", "--cameras", 1, *flags)
    assert done.exit_code == 0 and "1 added, 1 not observed" in done.stdout and "s0027-120s/arc2: 1 corr" in done.stdout
    assert re.search(r"no light curve of TIC \d+ \(sector 27 at 120 s\). To look .* --exptimes", done.stdout)
    assert [path.split("/")[-2] for path in mirror[2]] == ["sector", "1-3"]
    done = cli("run", "mast", "--targets", 90000000001, "--exptimes", "20,600", *flags)
    assert done.exit_code == 0 and "s0027-20s/arc2, s0027-600s/arc2: 2 corrected" in done.stdout
    assert "only at 20, 120, 600 s" in cli("run", "mast", "--exptimes", 1800, *flags).stderr


@pytest.mark.slow
def test_mast_lists_a_whole_sector_once_unless_asked_again(mirror, new, on):
    options, requests, _ = mirror

    def listings(**more):
        requests.clear()
        summary = arc2lake.run("mast", new, select=Selection(sectors=[27]), source_options=options, **on, **more)
        assert summary.ok and summary.corrected + summary.reused == 3 and not summary.skipped
        return sum("list-type" in path for _, path in requests), "--relist" in str(summary)

    assert (first := listings())[0] > 0 and listings() == (0, True) and listings(relist=True) == first
    next(new.glob("_ledger/listings/*")).write_bytes(b"damaged")
    assert listings() == first and arc2lake.verify(new, **on) == []


def test_a_stray_sector_without_vectors_does_not_stop_a_quarter(files, cbv, curves, new, cli):
    done = cli("run", files[0], curves[0], "--cbv", cbv, "--lake", new)
    assert done.exit_code == 3 and "sector 27 at 600 s has no CBVs" in done.stdout and "1 no_cbvs" in done.stdout
    assert group(new)["status"] == 0


def test_one_error_names_every_sector_that_lacks_vectors(curves, folder, new, cli):
    for number in (2, 3):
        arc2lake.simulate(folder, stars=1, sector=number, exptime=1800, channels=[3])
    done = cli("run", curves[0], *folder.glob("*lc.fits"), "--lake", new)
    assert done.exit_code == 1 and "sector 2 at 1800 s has no CBVs" in done.stderr
    assert "CBVs are also lacking for sector 3 at 1800 s, sector 27 at 600 s." in done.stderr
    assert "complete; 1 star\n" in cli("status", new).stdout
