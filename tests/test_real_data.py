"""Real Kepler files, where they are to hand."""

import json

import numpy as np
import pytest
from astropy.io import fits

import arc2lake
from arc2lake import Settings
from arc2lake.codes import Kind
from tests.helpers import group

pytestmark = pytest.mark.filterwarnings("ignore:.*CBVs of data release")


@pytest.fixture(scope="module")
def real(kepler, on, tmp_path_factory):
    path = tmp_path_factory.mktemp("real") / "lake"
    sources = [kepler / name for name in ("q00", "q05", "q09")]
    assert arc2lake.run(sources, path, cbv=kepler / "cbv", settings=Settings(jumps=False), name="paper", **on).ok
    assert arc2lake.run(
        [kepler / "q05", kepler / "q10-variables"], path, settings=Settings(detrend=False), name="jumps", **on
    ).ok
    return path


def test_the_authors_weights_and_metrics(kepler, real):
    same = []
    for name, stars in json.loads((kepler / "expected.json").read_text()).items():
        result = group(real, "paper", int(name[1:]))
        for target, expected in stars.items():
            star = result.sel(target=int(target))
            same.append(star["n_cbv"].item() == expected["n_cbv"])
            for ours, theirs in zip(star["weights_by_k"].values, expected["weights_by_k"], strict=True):
                np.testing.assert_allclose(ours[: len(theirs)], theirs, atol=1e-5 * np.abs(theirs).max())
            for metric in ("sigma", "range", "cdpp"):
                for stage in ["sap", "pdc", "arc2"] if same[-1] else ["sap", "pdc"]:
                    assert star[metric].sel(stage=stage) == pytest.approx(expected[metric][stage], rel=1e-5)
    assert len(same) == 43 and np.mean(same) >= 0.95


def test_the_transits_of_kic_9579641_are_found_and_left(real):
    events = group(real, "jumps", 5)
    own = (events["event_target"] == 9579641).values
    assert not events["event_corrected"][own].any() and (events["event_class"][own] == Kind.TRANSIT).sum() >= 12


@pytest.mark.parametrize(("target", "cadence"), [(7974841, 42765), (2859567, 41304)])
def test_dropouts_that_the_mission_flagged_are_corrected(real, target, cadence):
    events = arc2lake.open_events(real, name="jumps", quarters=[10]).to_dataframe()
    assert len(events.query("target == @target and corrected and 0 < cadence - @cadence <= 2 and amplitude < 0")) == 1


def test_derived_vectors_match_the_supplied_and_hold_no_variable_star(real, on):
    arc2lake.correct(
        real,
        name="own",
        settings=Settings(jumps=False, derive_cbvs=True),
        select=arc2lake.Selection(quarters=[9]),
        **on,
    )
    derived = group(real, "own", 9)
    supplied = group(real, "paper", 9)
    for metric in ("range", "cdpp"):
        ratio = derived[metric].sel(stage="arc2").median() / supplied[metric].sel(stage="arc2").median()
        print(f"median {metric}, derived over supplied: {ratio.item():.3f}")
        assert ratio == pytest.approx(1, abs=0.1)
    seen = supplied["flux"].notnull().all("target").values
    vectors = group(real, "own.cbv", 9)["vectors"][0].values[:, seen]
    for loud in supplied["flux"].sortby(supplied["range"].sel(stage="arc2")).values[-2:, seen]:
        assert max(abs(np.corrcoef(loud, vector)[0, 1]) for vector in vectors) < 0.2


def test_odd_files(kepler, new, on):
    summary = arc2lake.ingest([kepler / "odd", kepler / "q00"], new, **on)
    kinds = {"light curve with no SAP column": 2}
    assert summary.skipped == kinds and summary.ok and summary.added == 17
    assert "data release 25 wins over its release 14" in str(summary)
    assert group(new, "cbv", 8).sizes["channel"] == 80


@pytest.mark.slow
def test_one_star_in_many_quarters_bit_for_bit(kepler, new, on):
    assert arc2lake.run(kepler / "one-star", new, settings=Settings(detrend=False), **on).ok
    for path in (kepler / "one-star").iterdir():
        table = fits.getdata(path)
        header = fits.getheader(path)
        star = group(new, "raw", header["QUARTER"]).sel(target=header["KEPLERID"])
        for name in ("time", "sap_flux", "pdcsap_flux"):
            column = table[name.upper()]
            assert star[name].sel(cadence=table["CADENCENO"]).values.astype(column.dtype).tobytes() == column.tobytes()
        assert star["sap_flux"].count() == np.isfinite(table["SAP_FLUX"]).sum()
    assert np.unique(arc2lake.open_star(new, 10797460)["quarter"]).tolist() == list(range(1, 18))
