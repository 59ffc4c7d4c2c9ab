"""The same simulated stars through three years of Kepler, and through half a year of TESS and a later visit."""

from types import SimpleNamespace

import numpy as np
import pytest

import arc2lake
from arc2lake import Settings

QUARTERS = range(1, 13)
SECTORS = (1, 2, 3, 4, 5, 6, 28)
CALM = {"rotation": 0, "transits": 0, "flares": 0, "dropouts": 0}


@pytest.fixture(scope="session")
def years(tmp_path_factory, on):
    """The run "arc2" has the paper's fit, "ensemble" has learned priors, and "none" has no vectors."""
    root = tmp_path_factory.mktemp("years")
    truth = arc2lake.simulate(root / "sky", stars=12, quarter=QUARTERS, slow_signals=0.5, seed=4, **CALM)
    for name, settings in (
        ("arc2", Settings()),
        ("ensemble", Settings(prior="ensemble")),
        ("none", Settings(cbvs=False)),
    ):
        assert arc2lake.run(root / "sky", root / "lake.zarr", name=name, settings=settings, **on).ok
    varies = truth["brightness"].std("cadence").values > 0
    targets = truth["target"].values
    waves = targets[np.isfinite(truth["slow_period"].values)]
    return SimpleNamespace(
        sky=root / "sky",
        lake=root / "lake.zarr",
        truth=truth,
        varying=targets[varies],
        quiet=targets[~varies],
        waves=waves,
    )


@pytest.fixture(scope="session")
def sectors(tmp_path_factory, on):
    root = tmp_path_factory.mktemp("sectors")
    options = {"sector": SECTORS, "exptime": 1800, "jitter": 0.02, "slow_signals": 0.5, "seed": 4, **CALM}
    truth = arc2lake.simulate(root / "sky", stars=12, **options)
    assert arc2lake.run(root / "sky", root / "lake.zarr", **on).ok
    varies = truth["brightness"].std("cadence").values > 0
    targets = truth["target"].values
    return SimpleNamespace(
        sky=root / "sky", lake=root / "lake.zarr", truth=truth, varying=targets[varies], quiet=targets[~varies]
    )
