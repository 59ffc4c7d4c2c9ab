"""Lakes that the releases wrote: the first by method 1, the second by method 2, and the third by method 3."""

import re
import shutil

import numpy as np
import pytest
import xarray as xr

import arc2lake
from arc2lake import Arc2LakeError, Selection, Settings
from arc2lake.lake.index import entries
from tests.helpers import edited, group

STAR = 900000001


def arrays(lake):
    """All but Kepler's positions, which are filled in when its files are next read."""
    paths = set(lake.glob("[qs]*/*/*/c/**/*")).difference(lake.glob("q*/raw/pos_corr?/c/**/*"))
    return {path: path.read_bytes() for path in paths if path.is_file()}


@pytest.mark.slow
def test_it_opens_plots_reports_exports_and_verifies(released, on, tmp_path):
    assert arc2lake.verify(released, **on) == []
    assert "jump_total" not in arc2lake.open_quarter(released, 0).load()
    assert arc2lake.open_metrics(released)["cdpp"].count() == 24 * 4
    assert arc2lake.open_events(released)["corrected"].sum() > 3
    assert arc2lake.open_star(released, STAR)["flux"].count() > 2000
    assert len(arc2lake.export(released, out=tmp_path / "fits", metrics=tmp_path / "m.ecsv")) == 25
    numbers = arc2lake.report(released, tmp_path / "report.html")
    assert numbers["method_version"] == 1 and numbers["injections"][0]["test"] == "steps"
    figure = arc2lake.plot(released, STAR, quarter=0, fits=True, scan=True)
    assert "made by method 1" in figure.subfigs[-1].get_supxlabel()


def test_the_same_command_changes_no_array_and_names_the_newer_method(released, cli):
    before = arrays(released)
    done = cli("run", released.parent / "sky", "--lake", released)
    assert done.exit_code == 0 and arrays(released) == before and "24 already done" in done.stdout
    assert ["--overwrite" in line for line in done.stdout.splitlines() if "newer method" in line] == [True]


def test_with_work_to_do_it_is_computed_again_in_every_quarter(released, on, new, folder):
    arc2lake.simulate(folder, stars=3, quarter=1, seed=5)
    summary = arc2lake.run(sorted(folder.glob("*_llc.fits"))[-1], released, **on)
    assert (summary.corrected, summary.reused) == (25, 0)
    assert re.search("q0./arc2, q0./arc2: it was computed again in full", str(summary))
    arc2lake.run([released.parent / "sky", folder], new, **on)
    for quarter in (0, 1):
        xr.testing.assert_equal(group(released, quarter=quarter), group(new, quarter=quarter))
    assert arc2lake.verify(released, **on) == []


def test_a_wider_selection_learns_the_channel_again_too(released, on, new):
    arguments = {"name": "own", "settings": Settings(derive_cbvs=True, prior="ensemble"), **on}
    arc2lake.correct(released, select=Selection(quarters=[0], targets=[STAR + 2]), **arguments)
    arc2lake.ingest(released.parent / "sky", new, **on)
    arc2lake.correct(new, select=Selection(quarters=[0], targets=range(STAR, STAR + 3)), **arguments)
    for name in ("own", "own.cbv"):
        xr.testing.assert_equal(group(released, name, 0), group(new, name, 0))


def test_a_change_of_method_that_stopped_between_quarters_is_refused_and_then_finished(released, on, tmp_path):
    shutil.copytree(released / "q01/arc2", tmp_path / "kept")
    arc2lake.correct(released, overwrite=True, **on)
    shutil.rmtree(released / "q01/arc2")
    shutil.copytree(tmp_path / "kept", released / "q01/arc2")
    with pytest.raises(Arc2LakeError, match="only partly computed with a newer method"):
        arc2lake.open_star(released, STAR)
    assert arc2lake.correct(released, **on).corrected == 2
    assert arc2lake.open_metrics(released)["jump_total"].count() == 24


def test_inject_says_which_method_it_measured(released, on):
    arguments = {"trials": 5, "select": Selection(quarters=[0]), **on}
    with pytest.warns(UserWarning, match="made by method 1; these trials measure method 1"):
        arc2lake.inject(released, "steps", **arguments)
    with pytest.warns(UserWarning, match="made by method 1; these trials measure method 4"):
        arc2lake.inject(released, "steps", seed=1, **arguments)
    assert {row["test"] for row in arc2lake.report(released)["injections"]} == {"steps", "steps (method 4)"}


def test_it_keeps_its_vectors_when_another_run_is_given_others(released, on, tmp_path):
    cbv = next(released.parent.glob("sky/*q00*"))
    other = edited(cbv, tmp_path / "other.fits", lambda units: units[1].data["VECTOR_1"].__imul__(-1))
    arc2lake.run(other, released, name="other", **on)
    assert arc2lake.correct(released, **on).corrected == 0 and arc2lake.verify(released, **on) == []


@pytest.mark.slow
def test_the_second_releases_lake_opens_plots_reports_exports_and_verifies(second_release, on, tmp_path):
    lake = second_release
    assert arc2lake.verify(lake, **on) == []
    for run in (arc2lake.open_quarter(lake, 0).load(), arc2lake.open_sector(lake).load()):
        rise = run["cdpp"].sel(stage="arc2") / run["cdpp"].sel(stage="jump")
        assert "slow_share" not in run and run["noise_rose"].dims == ("target",)
        assert (run["noise_rose"] == (rise > 1.1)).all()
    assert len(arc2lake.export(lake, out=tmp_path / "fits", metrics=tmp_path / "m.ecsv")) == 36
    assert arc2lake.report(lake, tmp_path / "report.html")["method_version"] == 2
    figure = arc2lake.plot(lake, arc2lake.open_sector(lake)["target"][0].item(), sector=1, fits=True, scan=True)
    assert "made by method 2" in figure.subfigs[-1].get_supxlabel()


def test_runs_of_method_2_are_kept_and_described_as_they_were_made(second_release, on):
    lake = second_release
    before = arrays(second_release)
    summary = arc2lake.run(lake.parent / "sky", lake, **on)
    assert (summary.corrected, summary.reused) == (0, 35) and "A newer method exists" in str(summary)
    lone = arc2lake.correct(
        lake, name="lone", settings=Settings(prior="ensemble"), select=Selection(quarters=[1]), **on
    )
    assert "2 stars got the paper's fit" in str(lone) and arrays(lake).items() >= before.items()


def test_trials_on_a_run_of_method_2_use_its_stored_prior(second_release, on):
    with pytest.warns(UserWarning, match="made by method 2; these trials measure method 4"):
        trials = arc2lake.inject(second_release, trials=11, select=Selection(sectors=[1]), **on)
    assert trials["pearson"].median() > 0.95


def test_a_run_of_method_2_with_work_to_do_is_computed_again_in_that_mission_alone(second_release, on, new, folder):
    lake = second_release
    quarter = group(second_release, quarter=0)
    arc2lake.simulate(folder, stars=12, sector=1, exptime=1800, channels=[3], seed=5, dropouts=0.4)
    summary = arc2lake.run(sorted(folder.glob("*_lc.fits"))[-1], lake, **on)
    assert summary.corrected == 12 and "computed again in full" in str(summary)
    assert "11 stars without positions. An earlier release did not read them" in str(summary)
    for path in sorted(folder.glob("*_lc.fits"))[:-1]:
        edited(path, path, lambda units: units[1].columns.del_col("POS_CORR1"))
    arc2lake.run(folder, new, **on)
    xr.testing.assert_allclose(group(lake, quarter="s0001-1800s"), group(new, quarter="s0001-1800s"))
    xr.testing.assert_identical(group(lake, quarter=0), quarter)


def test_the_third_releases_stars_are_read_through_its_own_index(third_release, on, monkeypatch):
    lake = third_release
    assert arc2lake.verify(lake, **on) == []
    monkeypatch.delattr(entries, "of_run")  # which reads the groups themselves
    for node in ("q00", "s0001-1800s", "c05"):
        stored = group(lake, "raw", node).assign(group(lake, "arc2", node).reset_coords()).isel(target=-1)
        star = arc2lake.open_star(lake, int(stored["target"]), normalize=False)
        assert star["trend_err"].isnull().all() and "that of the weights" in star["flux_err"].long_name
        star = star.drop_vars("trend_err")
        assert set(star) == {name for name in stored if stored[name].dims == ("cadence",)} - {"time"}
        for name in star:
            np.testing.assert_array_equal(star[name], stored[name])


def test_the_third_releases_runs_have_nothing_to_do_and_share_its_index_with_new_ones(third_release, on, folder):
    lake = third_release
    before = arrays(lake)
    summary = arc2lake.run(lake.parent / "sky", lake, **on)
    assert (summary.corrected, summary.reused) == (0, 37) and "A newer method exists" in str(summary)
    own = {"name": "own", "settings": Settings(derive_cbvs=True, prior="ensemble"), **on}
    assert arc2lake.correct(lake, select=Selection(quarters=[0], targets=[STAR]), **own).corrected == 0
    assert arrays(lake) == before
    earlier = arc2lake.open_star(lake, STAR).load()
    arc2lake.simulate(folder, stars=1, sector=2, exptime=1800, seed=5)
    assert arc2lake.run(folder, lake, **on).ok and arc2lake.verify(lake, **on) == []
    assert not list(lake.glob("_ledger/index/arc2.*.v1"))  # its entries were merged with the new ones
    xr.testing.assert_identical(arc2lake.open_star(lake, STAR).load(), earlier)
