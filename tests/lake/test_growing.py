"""A lake takes new variables with no migration, and the lakes of the releases take the new columns."""

import itertools
import json
import os
import shutil
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

import arc2lake
from arc2lake import Arc2LakeError, Selection, schema, storage
from arc2lake.codes import Pointing
from arc2lake.errors import StorageError
from arc2lake.missions.products.tess_spoc import TESS_SPOC, SpocReader
from arc2lake.pipeline.correct import planning
from arc2lake.science.stage import results_of
from tests.helpers import SECTOR, assert_same_lake, edited, group, wait_until

POSITIONS = ("pos_corr1", "pos_corr2")
RELEASED_SECTOR = "s0001-1800s"


def stored(lake, pattern="*/*/*/c/**/*"):
    """The bytes of each array's objects, and when they were written."""
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in lake.glob(pattern) if path.is_file()}


def assert_positions_are_the_files(lake, node, paths):
    raw = group(lake, "raw", node)
    for path, name in itertools.product(paths, POSITIONS):
        column = fits.getdata(path)[name.upper()].astype("float32")
        assert np.isfinite(column).any()
        assert raw[name].sel(target=fits.getval(path, "TICID")).values.tobytes() == column.tobytes()


@pytest.fixture
def before_the_variables(monkeypatch):
    """Within it, arc2lake knows neither of the two positions in `raw`, nor two variables of a run."""

    @contextmanager
    def earlier_version():
        with monkeypatch.context() as patch:
            patch.setattr(schema, "RAW", schema.raw_with([]))
            patch.setattr(SpocReader, "columns", {name: TESS_SPOC.reader.columns[name] for name in schema.CORE_CURVES})
            later = "slow_share", "event_lasting_err"
            known = {name: one for name, one in results_of(TESS_SPOC.stages).items() if name not in later}
            patch.setattr(planning, "results_of", lambda _: known)
            yield

    return earlier_version


@pytest.fixture
def options(sector, threads):
    return {"cbv": sorted(sector.glob("*cbv.fits")), "shard_size": 2, **threads}


def test_tess_has_its_positions_bit_for_bit(curves, new, on):
    bare = edited(curves[0], new.parent / "bare.fits", lambda units: units[1].columns.del_col("POS_CORR2"))
    arc2lake.ingest([bare, *curves[1:4]], new, **on)
    assert_positions_are_the_files(new, SECTOR, curves[1:4])
    assert group(new, "raw", SECTOR).isel(target=0)["pos_corr2"].isnull().all()
    assert "partly_read" not in group(new, "raw", SECTOR).attrs


@pytest.mark.slow
def test_added_variables_need_no_migration(before_the_variables, curves, options, threads, new, tmp_path):
    with before_the_variables():
        arc2lake.run(curves[:5], new, **options)
    before = stored(new)
    opened = arc2lake.open_sector(new).load()
    assert "pos_corr1" not in opened and "slow_share" not in opened and opened["flux"].count()
    assert "lasting_err" not in arc2lake.open_events(new) and arc2lake.verify(new, sources=True, **threads) == []
    assert len(arc2lake.export(new, out=tmp_path / "fits", metrics=tmp_path / "m.csv")) == 6 and stored(new) == before

    # A new star brings the new columns. The run keeps the variables that it was begun with.
    assert arc2lake.run(curves[5], new, **options).ok
    opened = arc2lake.open_sector(new).load()
    assert opened["pos_corr1"].notnull().any("cadence").values.tolist() == [False] * 5 + [True]
    assert "slow_share" not in opened and arc2lake.verify(new, sources=True, **threads) == []
    assert arc2lake.status(new)["groups"][f"{SECTOR}/raw"]["partly_read"] == list(POSITIONS)

    # The same files fill in the rest, and are then not read again. The stars that gain positions are corrected again.
    assert opened["pointing_status"].values.tolist() == [Pointing.NO_POSITIONS] * 5 + [Pointing.REMOVED]
    before = stored(new, "*/raw/sap_flux/c/*/0")
    assert "filled in for 5 stars" in str(arc2lake.ingest(curves[:6], new, **options))
    with pytest.raises(Arc2LakeError, match="out of date"):
        arc2lake.open_sector(new)
    summary = arc2lake.run(curves[:6], new, **options)
    assert (summary.unchanged, summary.corrected) == (6, 5)
    assert before.items() <= stored(new).items()
    before = stored(new)
    assert "filled in" not in str(arc2lake.run(curves[:6], new, **options)) and stored(new) == before

    for lake in (new, tmp_path / "fresh"):
        arc2lake.run(curves[:6], lake, name="later", **options)
    assert_same_lake(new, tmp_path / "fresh", ("raw", "later"), SECTOR)
    assert "slow_share" in group(new, "later", SECTOR) and arc2lake.verify(new, sources=True, **threads) == []


@pytest.mark.slow
def test_a_version_that_lacks_a_variable_reads_it_and_refuses_to_drop_it(before_the_variables, curves, options, new):
    arc2lake.run(curves[:3], new, **options)
    before = stored(new)
    with before_the_variables():
        assert arc2lake.open_sector(new).load()["pos_corr1"].count()
        assert arc2lake.verify(new, client=options["client"], progress=False) == []
        with pytest.raises(Arc2LakeError, match=r"has pos_corr1, pos_corr2, which .* can read but not write"):
            arc2lake.run(curves[3], new, **options)
    assert stored(new) == before


@pytest.mark.slow
def test_partly_read_columns_survive_damage_and_repair(before_the_variables, curves, options, threads, new):
    with before_the_variables():
        arc2lake.run(curves[:3], new, **options)
    arc2lake.run(curves[3], new, **options)
    whole = group(new, "raw", SECTOR)
    (new / SECTOR / "raw/_ledger/catalog.jsonl.gz").write_bytes(b"damaged")
    assert arc2lake.verify(new, **threads) and arc2lake.verify(new, repair=True, **threads) == []
    xr.testing.assert_identical(group(new, "raw", SECTOR), whole)

    (new / SECTOR / "raw/pos_corr1/c/1/0").unlink()
    with pytest.raises(Arc2LakeError, match="pos_corr1/c/1/0 is damaged"):
        arc2lake.open_sector(new)["pos_corr1"].load()
    assert arc2lake.verify(new, repair=True, **threads) == [f"{SECTOR}/raw/pos_corr1/c/1/0 is missing"]
    assert arc2lake.run(curves[:4], new, **options).corrected == 3 and arc2lake.verify(new, **threads) == []
    assert_positions_are_the_files(new, SECTOR, curves[:4])


def test_an_ingest_begun_without_the_columns_is_finished_with_them(before_the_variables, curves, options, new):
    dying = mock.patch("arc2lake.pipeline.ingest.raw.write_shard", _die)
    with before_the_variables(), dying, pytest.raises(StorageError):
        arc2lake.ingest(curves[:2], new, **options)
    assert arc2lake.ingest(curves[:2], new, **options).added == 2 and not list(new.glob("_ledger/staging/*"))
    assert_positions_are_the_files(new, SECTOR, curves[:2])


def _die(task):
    raise StorageError("the storage died")


def test_a_file_whose_positions_alone_have_changed_is_noticed(curves, folder, new, on):
    path = shutil.copy(curves[0], folder)
    arc2lake.ingest(path, new, **on)
    edited(curves[0], path, lambda units: units[1].data["POS_CORR1"].__iadd__(1))
    assert "differs from its row" in arc2lake.verify(new, sources=True, **on)[0]
    assert arc2lake.ingest(path, new, **on).replaced == 1
    assert_positions_are_the_files(new, SECTOR, [path])


@pytest.fixture
def released_curves(second_release):
    """The TESS files of the released lake, with the positions that the mission's have and its simulator's lacked."""

    def with_positions(units):
        shifts = np.random.default_rng(units[0].header["TICID"]).normal(0, 0.02, (2, len(units[1].data)))
        added = [fits.Column(name.upper(), "E", array=shift) for name, shift in zip(POSITIONS, shifts, strict=True)]
        units[1] = fits.BinTableHDU.from_columns([*units[1].columns, *added], units[1].header)

    return [edited(path, path, with_positions) for path in sorted(second_release.parent.glob("sky/*_lc.fits"))]


@pytest.mark.slow
def test_a_released_lake_gains_the_positions_and_keeps_its_arrays(second_release, released_curves, new, on):
    lake = second_release
    cubes = {}
    for pattern in ("*/arc2/*/c/**/*", *(f"*/raw/{name}/c/*/0" for name in schema.CORE_CURVES)):
        cubes |= stored(lake, pattern)
    contents = {path: data for path, (data, _) in stored(lake).items()}
    summary = arc2lake.run(lake.parent / "sky", lake, **on)
    assert (summary.corrected, summary.replaced) == (0, 0) and cubes.items() <= stored(lake).items()
    assert {path: path.read_bytes() for path in contents} == contents
    assert_positions_are_the_files(lake, RELEASED_SECTOR, released_curves)

    for one in (lake, new):
        arc2lake.run(lake.parent / "sky", one, name="later", shard_size=8, **on)
    for node in (0, RELEASED_SECTOR):
        assert_same_lake(lake, new, ("raw", "later"), node)
    assert arc2lake.verify(lake, **on) == []


@pytest.mark.parametrize("release", ["released", "second_release"])
@pytest.mark.slow
def test_a_released_lake_is_not_changed_by_reading_and_takes_a_new_span(request, release, sector, on, tmp_path):
    lake = request.getfixturevalue(release)
    everything = stored(lake, "**/*")
    assert arc2lake.open_star(lake, 900000001)["flux"].count() and arc2lake.report(lake)["light_curves"] == 24
    assert arc2lake.verify(lake, **on) == [] and arc2lake.status(lake)["layout"] == 1
    assert stored(lake, "**/*") == everything

    arrays = stored(lake, "q*/*/*/c/**/*")
    assert arc2lake.run(sector, lake, name="later", **on).corrected == 24
    assert arc2lake.status(lake)["layout"] == 3 and arc2lake.verify(lake, **on) == []
    assert json.loads((lake / "zarr.json").read_text())["attributes"]["arc2lake_version"] == arc2lake.__version__
    assert stored(lake, "q*/*/*/c/**/*") == arrays and arc2lake.open_star(lake, 900000001)["flux"].count()


@pytest.mark.slow
def test_filling_a_released_lake_may_die_at_any_change(second_release, released_curves, threads, tmp_path, monkeypatch):
    flux = arc2lake.open_sector(second_release).load()[["sap_flux", "flux"]]
    budget = [10**6]

    def mortal(original):
        def change(self, *args):
            url = (args[0] if isinstance(self, storage.Fence) else self).url
            # A killed process's leases are dropped at once. One small array stands for the others.
            is_counted = "/raw/" not in url or any(part in url for part in ("_ledger", "pos_corr", "target", "w/zarr"))
            if "/leases/" not in url:
                budget[0] -= is_counted
                if budget[0] < 0:
                    raise StorageError("the storage died")
            return original(self, *args)

        return change

    for kind, method in itertools.product((storage.Location, storage.Fence), ("write", "remove")):
        monkeypatch.setattr(kind, method, mortal(getattr(kind, method)))
    arc2lake.run(released_curves, after := shutil.copytree(second_release, tmp_path / "after"), **threads)
    changes = 10**6 - budget[0]
    assert changes > 20
    for allowed in range(0, changes, int(os.environ.get("ARC2LAKE_FAULT_STRIDE", 4))):
        lake = shutil.copytree(second_release, tmp_path / str(allowed))
        budget[0] = allowed
        with pytest.raises(StorageError):
            arc2lake.run(released_curves, lake, **threads)
        wait_until(lambda: not any(threads["client"].processing().values()))
        budget[0] = 10**6
        xr.testing.assert_equal(arc2lake.open_sector(lake).load()[["sap_flux", "flux"]], flux)
        if allowed % 3:
            assert arc2lake.correct(lake, select=Selection(sectors=[1]), **threads).corrected == 0
        assert arc2lake.run(released_curves, lake, **threads).corrected == 0
        assert_same_lake(lake, after, node=RELEASED_SECTOR)
        assert arc2lake.verify(lake, **threads) == []
