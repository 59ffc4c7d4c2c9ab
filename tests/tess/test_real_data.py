"""Real TESS files, where they are to hand."""

import numpy as np
import pytest
from astropy.io import fits

import arc2lake
from arc2lake import Settings
from tests.helpers import group
from tests.tess.test_ingest import assert_bit_for_bit

EPOCH = 1360.9376  # of TIC 38846515's planet
PERIOD = 2.849382


def node_of(path):
    return f"s{fits.getval(path, 'SECTOR'):04d}-{round(86400 * fits.getval(path, 'TIMEDEL', 1))}s"


def depth(time, flux):
    """The mean over the transits, each against a line through its surroundings."""
    number = np.round((time - EPOCH) / PERIOD)
    depths = []
    offset = time - EPOCH - number * PERIOD
    for seen in ((number == one) & np.isfinite(flux) for one in np.unique(number)):
        inside = seen & (abs(offset) < 0.05)
        around = seen & (abs(offset) > 0.1) & (abs(offset) < 0.3)
        if inside.sum() > 2 and min((around & (side * offset > 0)).sum() for side in (-1, 1)) > 3:
            line = np.polyfit(offset[around], flux[around], 1)
            depths.append(1 - np.mean(flux[inside] / np.polyval(line, offset[inside])))
    return np.mean(depths)


def test_odd_files(tess, new, on):
    summary = arc2lake.ingest(tess / "odd", new, **on)
    assert summary.ok and summary.added == 5 and summary.skipped == {"light curve with no SAP column": 1}
    for path in (tess / "odd").glob("*_lc.fits"):
        assert_bit_for_bit(new, node_of(path), path)
    sizes = group(new, "cbv", "s0010-120s").sizes
    assert dict(sizes) == {"channel": 1, "vector": 16, "spike": 6, "cadence": 100}


@pytest.mark.slow
def test_transits_keep_their_depth_at_every_cadence_length(tess, tmp_path, on):
    paths = sorted((tess / "one-star").iterdir())
    with_vectors = [path for path in paths if node_of(path).endswith("1800s")]
    assert arc2lake.run(with_vectors, tmp_path / "a", cbv=tess / "cbv", **on).ok
    assert arc2lake.run(set(paths) - set(with_vectors), tmp_path / "b", settings=Settings(detrend=False), **on).ok
    for path in paths:
        lake = tmp_path / ("a" if path in with_vectors else "b")
        assert_bit_for_bit(lake, node_of(path), path)
        raw, result = (group(lake, name, node_of(path)).isel(target=0) for name in ("raw", "arc2"))
        time = raw["time"].values
        sap = raw["sap_flux"].where(result["flux"].notnull()).values
        assert depth(time, result["flux"].values) == pytest.approx(depth(time, sap) / float(raw["crowdsap"]), rel=0.03)


@pytest.mark.slow
def test_three_ccds_beside_the_missions_correction(tess, new, on):
    assert arc2lake.run(sorted(tess.glob("s0001-*")), new, cbv=tess / "cbv", **on).corrected == 65
    result = group(new, "arc2", "s0001-120s")
    for metric, least in (("range", 0.9), ("cdpp", 0.95)):  # these vectors lack the fast jitter that R sees
        assert (result[metric].sel(stage="pdc") / result[metric].sel(stage="arc2")).median() > least
    assert result["n_jumps"].mean() < 0.08 and not result["sigma_rose"].any()
