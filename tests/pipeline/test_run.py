"""The main job, end to end."""

import json
import shutil
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from astropy.io import fits
from astropy.table import Table

import arc2lake
from arc2lake import Arc2LakeError, Selection, Settings, schema
from arc2lake.codes import Status
from arc2lake.errors import DamageError
from arc2lake.lake import codec
from tests.helpers import assert_same_lake, command, edited, group, objects


def test_plain_xarray_opens_every_group_without_a_warning(lake):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for consolidated in (None, False):
            tree = xr.open_datatree(lake, engine="zarr", consolidated=consolidated)
            assert set(tree["q01"].children) == {"raw", "cbv", "arc2"}
        for name in ("raw", "cbv", "arc2"):
            dataset = xr.open_zarr(lake, group=f"q01/{name}")
            assert dataset.attrs["complete"] and dataset.attrs["arc2lake_layout"] == 3
            assert all({"units", "long_name"} <= set(one.attrs) for one in dataset.variables.values())
    result = group(lake)
    assert {"channel", "kepmag"} <= set(result.coords) and result["status"].dtype == "uint8"
    assert result["stage"].values.tolist() == ["sap", "pdc", "jump", "arc2"]


def test_raw_cubes_are_the_files_bit_for_bit(lake, files, cbv):
    raw = group(lake, "raw")
    for path in files[::7]:
        table = fits.getdata(path)
        star = raw.sel(target=fits.getval(path, "KEPLERID"))
        for name in ("time", "sap_flux", "sap_flux_err", "pdcsap_flux", "quality"):
            column = table["SAP_QUALITY" if name == "quality" else name.upper()]
            assert star[name].values.astype(column.dtype).tobytes() == column.tobytes()
        assert star["crowdsap"] == fits.getval(path, "CROWDSAP", 1) and star["module"] == fits.getval(path, "MODULE")
    stored = group(lake, "cbv")["vectors"].sel(channel=41, vector=3)
    np.testing.assert_array_equal(stored, fits.getdata(cbv, "MODOUT_13_1")["VECTOR_3"])


@pytest.mark.parametrize(("stars", "shard_size"), [(1, 256), (40, 48), (48, 48), (5, 7)])
def test_our_shards_are_the_ones_that_zarr_reads_and_writes(tmp_path, stars, shard_size):
    variable = schema.RAW["sap_flux"]
    values = np.random.default_rng(0).integers(2**32, size=(stars, 100), dtype="u4").view("f4")  # NaNs of every kind
    stored = {}
    codec.create(stored, variable, values.shape, shard_size)[:] = values
    theirs = {key: buffer.to_bytes() for key, buffer in stored.items()}
    assert codec.decode_shard(variable, theirs["c/0/0"], values.shape, shard_size).tobytes() == values.tobytes()
    (tmp_path / "c/0").mkdir(parents=True)
    (tmp_path / "zarr.json").write_bytes(theirs["zarr.json"])
    (tmp_path / "c/0/0").write_bytes(codec.encode_shard(variable, values, shard_size))
    assert zarr.open_array(tmp_path)[:].tobytes() == values.tobytes()


def test_the_correction_recovers_the_truth(lake, truth):
    result = group(lake)
    raw = group(lake, "raw")
    quiet = (truth["signal"] == 0).all("cadence")
    error = (result["flux"] - raw["pdcsap_flux"]).std("cadence") / raw["sap_flux_err"].median("cadence")
    assert error[quiet.values].median() < 0.35
    planted = truth["event_target"][truth["event_kind"] == "dropout"]
    corrected = set(result["event_target"][result["event_corrected"]].values)
    assert corrected <= set(planted.values) and len(corrected) >= 0.9 * planted.size  # one has a like flare after it
    untouched = (result["n_jumps"] == 0).values
    np.testing.assert_array_equal(result["jump_flux"][untouched], raw["sap_flux"][untouched])
    assert ((result["weights"] != 0) == (result["vector"] <= result["n_cbv"]).T).all()
    sigma = result["sigma"]
    assert (result["sigma_rose"] == (sigma.sel(stage="arc2") > 1.1 * sigma.sel(stage="sap"))).all()


def test_results_do_not_depend_on_chunking_file_order_or_workers(lake, files, cbv, folder, new):
    for number, path in enumerate(reversed(files)):
        shutil.copy(path, folder / f"{number:03d}.dat")
    done = command("run", folder, "--cbv", cbv, "--lake", new, "--workers", 1, "--shard-size", 9)
    assert done.returncode == 0 and "50 added" in done.stdout and "100%" in done.stderr
    assert_same_lake(new, lake)


def test_a_bad_star_gets_a_status_and_spares_its_neighbours(lake, files, cbv, folder, new, cli):
    def flux(change):
        return lambda units: units[1].data["SAP_FLUX"].__setitem__(..., change(units[1].data["SAP_FLUX"]))

    changes = {
        Status.ALL_NAN: flux(lambda values: np.nan),
        Status.CONSTANT: flux(lambda values: 7.0),
        Status.TOO_FEW_POINTS: flux(lambda values: np.where(np.arange(values.size) < 30, values, np.nan)),
        Status.OK: flux(lambda values: values - np.nanquantile(values, 0.7)),
        Status.NO_CBVS: lambda units: units[0].header.update(CHANNEL=1, MODULE=2, OUTPUT=1),
        Status.CBVS_DO_NOT_COVER: lambda units: None,
    }
    for path, change in zip([*files[:10:2], files[9]], changes.values(), strict=True):
        edited(path, folder / path.name, change)
    shutil.copy(files[10], folder)
    edited(cbv, folder / cbv.name, lambda units: setattr(units[2], "data", units[2].data[:1000]))
    done = cli("run", folder, "--lake", new)
    result = group(new)
    assert done.exit_code == 3 and "1 all_nan" in done.stdout
    assert result["status"].values.tolist() == [*changes, Status.OK]
    assert (np.isfinite(result["flux"]).any("cadence") == (result["status"] == Status.OK)).all()
    assert np.isfinite(result["jump_flux"][4:6]).any("cadence").all()
    assert result["cdpp"][3].drop_sel(stage="pdc").isnull().all()  # its flux straddles zero
    np.testing.assert_array_equal(result["flux"][-1], group(lake)["flux"][10])


def test_a_quarter_without_cbvs_is_refused_before_anything_is_corrected(sky, tmp_path, new, cli):
    arc2lake.simulate(tmp_path / "q17", stars=1, quarter=17)
    sources = [sky, *(tmp_path / "q17").glob("*_llc.fits")]
    done = cli("run", *sources, "--lake", new)
    assert (
        done.exit_code == 1 and "kplr2013131215648-q17-d25_lcbv.fits" in done.stderr and "--no-detrend" in done.stderr
    )
    assert not (new / "q01/arc2").exists()
    assert cli("run", *sources, "--lake", new, "--no-detrend").exit_code == 0
    assert group(new, quarter=17)["n_cbv"].item() == 0


def test_cbvs_of_another_release_give_a_warning(files, cbv, tmp_path, new, cli):
    old = edited(cbv, tmp_path / "old.fits", lambda units: units[0].header.update(DATA_REL=14))
    done = cli("run", files[0], "--cbv", old, "--lake", new)
    assert done.exit_code == 0 and "Warning: Q1: CBVs of data release 14" in done.stderr


def test_running_again_does_nothing(own_lake, sky, on):
    before = objects(own_lake)
    summary = arc2lake.run(sky, own_lake, **on)
    assert (summary.added, summary.unchanged, summary.corrected, summary.reused) == (0, 50, 0, 50)
    assert objects(own_lake) == before and len(before) == 8


def test_added_and_repaired_files_are_all_that_is_computed(lake, files, cbv, folder, new, on):
    for path in files[3:]:
        shutil.copy(path, folder)
    (folder / files[0].name).write_bytes(files[0].read_bytes()[:9000])
    edited(files[20], folder / files[20].name, lambda units: units[1].data["SAP_FLUX"].fill(np.nan))
    first = arc2lake.run(folder, new, cbv=cbv, shard_size=16, **on)
    assert len(first.rejected) == 1 and first.failed == {"all_nan": 1}
    before = objects(new)
    for path in (*files[:3], files[20]):
        shutil.copy(path, folder)
    arc2lake.ingest(folder, new, **on)
    with pytest.raises(Arc2LakeError, match="out of date"):
        arc2lake.open_quarter(new)
    assert arc2lake.open_quarter(new, allow_unfinished=True)["status"].values[-3:].tolist() == [Status.PENDING] * 3
    second = arc2lake.correct(new, **on)
    assert (second.corrected, second.reused, second.ok) == (4, 46, True)
    assert {path.parts[-2] for path, time in objects(new).items() if before.get(path) == time} == {"0"}
    assert_same_lake(new, lake)
    assert not arc2lake.status(new)["rejected"] and not arc2lake.verify(new, sources=True, **on)


def test_new_cbvs_redo_just_their_channel(own_lake, cbv, tmp_path, on):
    later = edited(cbv, tmp_path / "later.fits", lambda units: units[1].data["VECTOR_8"].__imul__(-1))
    summary = arc2lake.run(later, own_lake, **on)
    assert (summary.corrected, summary.reused) == (25, 25) and "the CBVs changed" in str(summary)


def test_changed_settings_are_refused_with_the_difference(own_lake, lake, cli):
    done = cli("correct", own_lake, "--max-cbvs", 4, "--no-jumps")
    assert done.exit_code == 1 and "max_cbvs was 8 and is now 4" in done.stderr and "jumps was True" in done.stderr
    assert "repeat the flags that it was made with" in done.stderr
    assert cli("correct", own_lake, "--n-cbv", 2, "--name", "two").exit_code == 0
    assert_same_lake(own_lake, lake)
    assert cli("correct", own_lake, "--max-cbvs", 4, "--overwrite").exit_code == 0
    assert group(own_lake).sizes["vector"] == 4 and (group(own_lake, "two")["n_cbv"] == 2).all()
    assert_same_lake(own_lake, lake, ["raw", "cbv"])


@pytest.mark.parametrize("name", ["raw", "cbv", "arc2"])
def test_a_deleted_group_is_made_again(own_lake, lake, sky, files, on, name):
    shutil.rmtree(own_lake / "q01" / name)
    arc2lake.ingest(files[:5], own_lake, **on)
    arc2lake.run(sky, own_lake, **on)
    assert_same_lake(own_lake, lake)


@pytest.mark.parametrize(
    ("flags", "count"),
    [
        (["--channels", "41"], 25),
        (["--modules", "3,4"], 25),
        (["--modouts", "13,1;2,2"], 25),
        (["--outputs", "1", "--quarters", "0-2"], 50),
    ],
)
def test_selection_at_ingest(sky, new, cli, flags, count):
    assert cli("ingest", sky, "--lake", new, *flags).exit_code == 0
    assert group(new, "raw").sizes["target"] == count
    assert cli("ingest", sky, "--lake", new).exit_code == 0
    assert group(new, "raw").sizes["target"] == 50


def test_a_wider_selection_fills_in_the_rest(sky, lake, truth, new, on):
    arc2lake.ingest(sky, new, **on)
    assert arc2lake.correct(new, select=Selection(targets=truth["target"].values[:2]), **on).corrected == 2
    assert (group(new)["status"][2:] == Status.NOT_SELECTED).all() and group(new)["flux"][2:].isnull().all()
    assert arc2lake.correct(new, select=Selection(channels=[41]), **on).corrected == 24
    assert arc2lake.correct(new, **on).corrected == 24
    assert_same_lake(new, lake)


def test_masks_reach_the_workers(own_lake, lake, truth, tmp_path, cli):
    target = int(truth["target"][3])
    (tmp_path / "e.csv").write_text(f"target,epoch,period,duration\n{target},132.0,4.0,0.3\n")
    assert cli("correct", own_lake, "--name", "m", "--ephemerides", tmp_path / "e.csv").exit_code == 0
    assert (
        cli("correct", own_lake, "--name", "x", "--exclude-cadences", "1200-1500", "--quality-mask", "hard").exit_code
        == 0
    )
    plain = group(lake)
    masked = group(own_lake, "m")
    excluded = group(own_lake, "x")
    assert plain["target"][(plain["weights"] != masked["weights"]).any("vector")].values.tolist() == [target]
    assert (plain["weights"] != excluded["weights"]).any("vector").all()
    assert (plain["flux"].isnull() == excluded["flux"].isnull()).all()


@pytest.mark.parametrize(
    "flags",
    [
        "--channels 85",
        "--quarters x",
        "--modouts 5,1",
        "--max-cbvs 0",
        "--name raw",
        "--name ../x",
        "--quality-mask soft",
        "--no-detrend --n-cbv 2",
        "--exclude-cadences 9-3",
        "--workers 2",
        "--lake-option anon",
        "--shard-size 0",
    ],
)
def test_wrong_usage_exits_2_and_makes_no_lake(sky, new, cli, flags):
    done = cli("run", sky, "--lake", new, *flags.split())
    assert done.exit_code == 2 and "Error:" in done.stderr and not new.exists()


def test_status(lake, cli):
    assert "q01/arc2" in cli("status", lake).stdout
    facts = json.loads(cli("status", lake, "--json").stdout)["groups"]["q01/arc2"]
    assert (facts["complete"], facts["shards_done"], facts["statuses"]) == (True, 4, {"ok": 50})
    assert "there is no lake at" in cli("status", lake / "nothing").stderr


def test_the_demo_keeps_out_of_a_lake_of_real_stars(files, tmp_path, new, on):
    real = edited(files[0], tmp_path / "real.fits", lambda units: units[0].header.update(KEPLERID=757076))
    arc2lake.run(real, new, settings=Settings(detrend=False), **on)
    with pytest.raises(Arc2LakeError, match="holds real stars"):
        arc2lake.demo(new, **on)


def test_help_imports_nothing_heavy():
    script = "import sys, arc2lake.cli.main; print({'numpy', 'dask', 'zarr', 'fsspec'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(arc2lake, name).__doc__ for name in arc2lake.__all__)


def test_damage_met_beside_a_rejected_file_is_raised_with_both_named(own_lake, files, folder, on):
    (folder / files[1].name).touch()
    (own_lake / "q01/raw/sap_flux/c/0/0").unlink()
    with pytest.raises(DamageError, match=r"(?s)sap_flux/c/0/0 is damaged.*it is empty"):
        arc2lake.run([files[0], folder], own_lake, name="again", **on)


def test_what_is_written_says_which_version_wrote_it(lake, tmp_path):
    version = arc2lake.__version__
    assert xr.open_zarr(lake).attrs["arc2lake_version"] == group(lake).attrs["arc2lake_version"] == version
    one = arc2lake.Selection(targets=[900000001])
    curve, table = arc2lake.export(lake, out=tmp_path, metrics=tmp_path / "m.ecsv", select=one)
    assert fits.getval(curve, "ARC2VERS", 1) == Table.read(table).meta["arc2lake_version"] == version
    [table] = arc2lake.export(lake, metrics=tmp_path / "m.parquet", select=one)
    assert pd.read_parquet(table).attrs == {"arc2lake_version": version}
    assert arc2lake.correct_light_curve(fits.getdata(curve)["SAP_FLUX"]).attrs["arc2lake_version"] == version
