"""Shared fixtures: a real Dask cluster, a simulated quarter, a lake made from it, and a real S3 server."""

import os
import shutil
import traceback
import warnings

import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster
from filelock import FileLock

import arc2lake
from arc2lake.cli.main import main
from tests.helpers import QUARTER, REAL_DATA, REAL_K2_DATA, REAL_TESS_DATA, ROOT, damage_seed
from tests.servers import S3Server

# Set before any worker starts. No test may reach the user's AWS account, or ask a metadata address for one.
for name in [
    name for name in os.environ if name.startswith(("AWS_", "ARC2LAKE_MAST")) or name.lower().endswith("_proxy")
]:
    del os.environ[name]
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ENDPOINT_URL="http://127.0.0.1:9",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    ARC2LAKE_MAST_URL="http://127.0.0.1:9/lightcurves",
    ARC2LAKE_MAST_CBV_URL="http://127.0.0.1:9/cbv",
)


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"ARC2LAKE_DAMAGE_SEED={damage_seed()}")


@pytest.fixture(autouse=True)
def no_library_warns_our_users(monkeypatch):
    """A warning that is raised under one of our calls must be our own."""
    found = []
    show = warnings.showwarning

    def noted(message, category, filename, lineno, *more):
        files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(None)]
        raiser, *callers = (one for one in files if one not in (__file__, warnings.__file__))
        ours = str(ROOT / "arc2lake")
        is_foreign = category is not UserWarning or not raiser.startswith(ours)
        # The collector and a first import can run under any call.
        is_incidental = category is ResourceWarning or any("importlib" in one for one in callers)
        if is_foreign and not is_incidental and any(one.startswith(ours) for one in (raiser, *callers)):
            found.append(f"{filename}:{lineno}: {category.__name__}: {message}")
        show(message, category, filename, lineno, *more)

    monkeypatch.setattr(warnings, "showwarning", noted)
    yield found
    assert not found


@pytest.fixture(scope="session")
def made_once(tmp_path_factory, worker_id):
    """For a folder that is slow to fill, and that no test changes. The processes of one run then share it."""
    own = tmp_path_factory.getbasetemp()

    def folder(name, fill):
        path = (own if worker_id == "master" else own.parent) / f"once-{name}"
        with FileLock(f"{path}.lock"):
            if not (path / "done").exists():
                shutil.rmtree(path, ignore_errors=True)
                path.mkdir()
                fill(path)
                (path / "done").touch()
        return path

    return folder


@pytest.fixture(scope="session")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="session")
def on(client):
    """The arguments that put a call on the shared cluster."""
    return {"client": client, "progress": False}


@pytest.fixture(scope="session")
def cli(client):
    """Run the command in this process, on the shared cluster."""

    def invoke(*words):
        words = [str(word) for word in words]
        if words[0] in ("run", "ingest", "correct", "verify", "inject", "demo"):
            words += ["--scheduler", client.scheduler.address]
        return CliRunner().invoke(main, words, catch_exceptions=False)

    return invoke


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    return folder, arc2lake.simulate(folder, stars=50, quarter=QUARTER, channels=(5, 41), seed=1, dropouts=0.3)


@pytest.fixture(scope="session")
def sky(simulated):
    """A folder of 50 light curves and their CBV file. Not to be changed."""
    return simulated[0]


@pytest.fixture(scope="session")
def truth(simulated):
    return simulated[1]


@pytest.fixture(scope="session")
def files(sky):
    return sorted(sky.glob("*_llc.fits"))


@pytest.fixture(scope="session")
def cbv(sky):
    return next(sky.glob("*_lcbv.fits"))


@pytest.fixture(scope="session")
def lake(sky, on, tmp_path_factory):
    """The simulated quarter, corrected. Not to be changed."""
    path = tmp_path_factory.mktemp("reference") / "lake.zarr"
    assert arc2lake.run(sky, path, shard_size=16, **on).ok
    return path


@pytest.fixture
def own_lake(lake, tmp_path):
    return shutil.copytree(lake, tmp_path / "own.zarr")


def unpacked(release, folder):
    """The lake that a release wrote, by `released/make.py`. Its sources are beside it, in `sky`."""
    shutil.unpack_archive(ROOT / f"tests/released/{release}.tar.xz", folder / release, filter="data")
    return folder / release / "lake.zarr"


@pytest.fixture
def released(tmp_path):
    return unpacked("7f7bec2", tmp_path)


@pytest.fixture
def second_release(tmp_path):
    return unpacked("5986575", tmp_path)


@pytest.fixture
def third_release(tmp_path):
    return unpacked("0330ba3", tmp_path)


@pytest.fixture
def new(tmp_path):
    """Where a new lake can go."""
    return tmp_path / "new.zarr"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


@pytest.fixture(scope="session")
def kepler():
    if not REAL_DATA.is_dir():
        pytest.skip("the real Kepler data are not in ../shared/kepler or $ARC2LAKE_KEPLER_DATA")
    return REAL_DATA


@pytest.fixture(scope="session")
def tess():
    if not REAL_TESS_DATA.is_dir():
        pytest.skip("the real TESS data are not in ../shared/tess or $ARC2LAKE_TESS_DATA")
    return REAL_TESS_DATA


@pytest.fixture(scope="session")
def k2():
    if not REAL_K2_DATA.is_dir():
        pytest.skip("the real K2 data are not in ../shared/k2 or $ARC2LAKE_K2_DATA")
    return REAL_K2_DATA


@pytest.fixture(scope="session")
def sector(tmp_path_factory):
    """A folder of 24 light curves of sector 27 at 600 s, on two CCDs, with their CBV files. Not to be changed."""
    folder = tmp_path_factory.mktemp("sector")
    arc2lake.simulate(folder, stars=24, sector=27, exptime=600, channels=(3, 14), seed=1, dropouts=0.3)
    return folder


@pytest.fixture(scope="session")
def curves(sector):
    return sorted(sector.glob("*_lc.fits"))


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    with S3Server(tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture(scope="session")
def threads():
    """A cluster in this process, so that its tasks see a patched storage layer."""
    with Client(
        processes=False,
        protocol="tcp",
        n_workers=1,
        threads_per_worker=1,
        dashboard_address="127.0.0.1:0",
        host="127.0.0.1",
        set_as_default=False,
    ) as client:
        yield {"client": client, "progress": False}
