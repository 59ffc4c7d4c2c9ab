"""Simulated pixel files of each mission. Not to be changed."""

from types import SimpleNamespace

import pytest

import arc2lake
from arc2lake import Selection


def simulated(factory, pattern, **options):
    sky = factory.mktemp("pixels")
    truth = arc2lake.simulate(sky, author="pixels", dropouts=0, **options)
    return SimpleNamespace(
        sky=sky, truth=truth, targets=truth["target"].values.tolist(), files=sorted(sky.glob(pattern))
    )


@pytest.fixture(scope="session")
def kepler_pixels(tmp_path_factory):
    return simulated(tmp_path_factory, "*targ.fits", stars=3, quarter=1)


@pytest.fixture(scope="session")
def k2_pixels(tmp_path_factory):
    return simulated(tmp_path_factory, "*targ.fits", stars=3, campaign=5, seed=1, rotation=0)


@pytest.fixture(scope="session")
def tess_pixels(tmp_path_factory):
    return simulated(tmp_path_factory, "*_tp.fits", stars=1, sector=1, jitter=0.02)


@pytest.fixture(scope="session")
def cutouts(tmp_path_factory, on):
    """Four stars in four sectors, in a lake under their TIC numbers."""
    options = {"sector": range(1, 5), "exptime": 1800, "jitter": 0.02, "slow_signals": 1, "rotation": 0, "seed": 2}
    made = simulated(tmp_path_factory, "*astrocut.fits", stars=4, **options)
    made.positions = dict(
        zip(made.targets, zip(made.truth["ra"].values, made.truth["dec"].values, strict=True), strict=True)
    )
    made.lake = tmp_path_factory.mktemp("cutouts") / "lake.zarr"
    assert arc2lake.run(made.sky, made.lake, select=Selection(targets=made.positions), **on).ok
    return made
