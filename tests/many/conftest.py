"""Lakes of several sectors, which most of their stars are in."""

import shutil

import pytest

import arc2lake
from tests.many.sectors import SHARED, add_sector, simulate_sector


@pytest.fixture(scope="session")
def skies(tmp_path_factory):
    """Folders of sectors 1, 2 and 14. Not to be changed."""
    folder = tmp_path_factory.mktemp("skies")
    return {sector: simulate_sector(folder, sector) for sector in (1, 2, 14)}


@pytest.fixture(scope="session")
def three(skies, threads, tmp_path_factory):
    """Those three sectors, corrected. Not to be changed."""
    path = tmp_path_factory.mktemp("three") / "lake.zarr"
    summary = arc2lake.run(list(skies.values()), path, shard_size=8, **threads)
    assert summary.corrected == 3 * (len(SHARED) + 1)
    return path


@pytest.fixture
def own(three, tmp_path):
    return shutil.copytree(three, tmp_path / "own.zarr")


@pytest.fixture(scope="session")
def thirty(threads, made_once):
    def fill(folder):
        for sector in range(1, 31):
            add_sector(folder, sector, folder / "lake.zarr", **threads)

    return made_once("thirty", fill) / "lake.zarr"
