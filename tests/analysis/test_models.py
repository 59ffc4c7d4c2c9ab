"""`open_model`, and the manual's fit of a transit together with the systematics."""

import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import arc2lake
from arc2lake import Arc2LakeError, Settings
from tests.helpers import ROOT, edited

pytestmark = pytest.mark.filterwarnings("ignore:.*is suspect")
KINDS = {
    "Kepler": {"quarter": 1},
    "short cadence": {"quarter": 9, "exptime": 60},
    "TESS": {"sector": 1, "exptime": 120, "jitter": 0.02},
    "QLP": {"sector": 1, "exptime": 1800, "author": "QLP"},
    "K2": {"campaign": 5},
}
DEPTH = 1e-3


@pytest.fixture(scope="module")
def fit_depth():
    page = (ROOT / "docs/how-to/fit-a-transit.md").read_text()
    names = {}
    exec(re.search(r"(?s)`depth.py`:\n\n```python\n(.*?)```", page)[1], names)
    return names["fit_depth"]


def simulated(folder, kind, **options):
    """K2 goes without its vectors, so that its drift is fitted."""
    truth = arc2lake.simulate(folder, **KINDS[kind], **options)
    for path in folder.glob("*cbv*") if kind == "K2" else ():
        path.unlink()
    return truth


@pytest.mark.parametrize("kind", KINDS)
def test_the_model_is_what_was_removed_and_its_covariance_gives_trend_err(kind, folder, new, on):
    target = int(simulated(folder, kind, stars=1, dropouts=1.0, seed=2)["target"][0])
    arc2lake.run(folder, new, **on)
    star = arc2lake.open_star(new, target, normalize=False).load()
    model = arc2lake.open_model(new, target, normalize=False)
    assert model["design"].dims == ("term", "cadence")
    seen = np.isfinite(star["flux"].values)
    before = (model["flux"] + model["weights"] @ model["design"]).values[seen]
    sap = star["sap_flux"].values[seen].astype(float)
    assert np.std(before - np.polyval(np.polyfit(sap, before, 1), sap)) < 2e-7 * np.median(sap)
    spread = np.linalg.cholesky(model["covariance"].values).T @ model["design"].values[:, seen]
    ratio = np.sqrt((spread**2).sum(axis=0)) / star["trend_err"].values[seen]
    assert_allclose(np.median(ratio), 1, atol=0.2 if kind in ("TESS", "K2") else 0.01)
    relative = arc2lake.open_model(new, target)
    assert_allclose(relative["design"] * float(star["flux"].astype(float).median()), model["design"], rtol=1e-6)


def test_each_span_has_terms_of_its_own(folder, new, on):
    for quarter in (0, 1):
        arc2lake.simulate(folder, stars=1, quarter=quarter, dropouts=0)
    arc2lake.run(folder, new, **on)
    model = arc2lake.open_model(new, 900000001)
    assert model["term"].values.tolist() == [f"q0{quarter}/vector_{k}" for quarter in (0, 1) for k in range(1, 9)]
    assert not model["design"][:8].where(model["quarter"] == 1, 0).any() and not model["covariance"][:8, 8:].any()
    assert_allclose(model["weights"][8:], arc2lake.open_quarter(new, 1)["weights"][0])
    assert arc2lake.open_model(new, 900000001, quarters=[1]).sizes["term"] == 8
    arc2lake.correct(new, name="bare", settings=Settings(detrend=False, jumps=False), **on)
    assert arc2lake.open_model(new, 900000001, name="bare").sizes["term"] == 0


def test_a_run_of_an_earlier_method_is_refused(third_release):
    with pytest.raises(Arc2LakeError, match=r"another version of the method.*--overwrite"):
        arc2lake.open_model(third_release, 900000001)


def in_transit(time):
    return 1.0 * (time % 4.3 < 0.25)


def coverage(kind, stars, folder, fit_depth, on):
    """Each star's error in the depth, over its error bar."""
    truth = simulated(folder / "sky", kind, stars=stars, rotation=0, transits=0, flares=0)

    def add_planet(units):
        rows = units[1].data
        rows["SAP_FLUX"] *= 1 - DEPTH * units[1].header["CROWDSAP"] * in_transit(rows["TIME"])

    for path in (path for path in folder.glob("sky/*.fits") if "cbv" not in path.name):
        edited(path, path, add_planet)
    arc2lake.run(folder / "sky", folder / "lake", **on)
    with warnings.catch_warnings(action="ignore"):
        models = (arc2lake.open_model(folder / "lake", target) for target in truth["target"].values.tolist())
        depths, errors = np.transpose([fit_depth(model, in_transit(model["time"].values)) for model in models])
    return (depths - DEPTH) / errors


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Kepler", "TESS", "K2"])
def test_the_manuals_error_bars_cover_the_true_depth(kind, folder, fit_depth, on):
    misses = np.abs(coverage(kind, 100, folder, fit_depth, on))
    print(f"{kind}: within one error bar {np.mean(misses < 1):.0%}, and within two {np.mean(misses < 2):.0%}")
    assert 0.55 < np.mean(misses < 1) < 0.81 and np.mean(misses < 2) >= 0.88
