"""After any history, every reader gives the numbers that a fresh lake would, or warns, or refuses."""

import os

import pytest

from tests.lake.histories import History, Sky

HISTORIES = int(os.environ.get("ARC2LAKE_HISTORIES", 8))
STEPS = 12


@pytest.fixture(scope="module")
def versions(tmp_path_factory):
    return Sky(tmp_path_factory.mktemp("versions"))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(HISTORIES))
def test_a_random_history(versions, tmp_path, monkeypatch, seed):
    history = History(versions, tmp_path, seed, monkeypatch)
    try:
        history.play(STEPS)
    finally:
        print(*history.told, dict(history.counts), sep="\n")
