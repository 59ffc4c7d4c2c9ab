"""Object storage, web servers and separate workers: all real, all on loopback."""

import contextlib
import os
import shutil
import subprocess
import sys
import threading

import numpy as np
import pytest

import arc2lake
from arc2lake import Arc2LakeError, Selection, Settings, schema
from arc2lake.archive.sources import Source, distinct
from arc2lake.errors import redact
from arc2lake.lake import shards
from arc2lake.lake.arrays import read_array
from arc2lake.lake.groups import Group
from arc2lake.lake.store import Lake
from arc2lake.missions.products.kepler_long import KEPLER_LONG, MODULE_3_STAMP
from arc2lake.storage import Location
from tests.archive.test_inputs import tarball
from tests.helpers import ROOT, assert_same_lake, command, edited, group, wait_until
from tests.servers import HOST, SECRET, free_ports, proxy, web_server


@pytest.mark.slow
def test_an_anonymous_source_and_a_private_lake_with_one_get_a_file(s3, sky, lake, on):
    source = s3.upload(list(sky.iterdir()), "public")
    target = s3.place()
    with proxy(s3.port) as (port, requests):
        options = {
            "source_options": {"anon": True, "endpoint_url": f"http://{HOST}:{port}"},
            "storage_options": s3.options,
        }
        assert arc2lake.run(source, target, shard_size=16, **options, **on).ok
        assert arc2lake.run(f"{source}/*.fits", target, **options, **on).unchanged == 50
        assert sum(method == "GET" and ".fits" in path and "?" not in path for method, path in requests) == 51
        assert not arc2lake.verify(target, sources=True, **options, **on)
    assert_same_lake(target, lake, storage_options=s3.options)
    star = arc2lake.open_star(target, 900000020, normalize=False, storage_options=s3.options)
    assert star["flux"].variable.equals(group(lake)["flux"].sel(target=900000020).variable)
    assert not any(
        SECRET.encode() in content for content in s3.fs.cat(target, recursive=True, on_error="omit").values()
    )


def test_a_wrong_secret_is_a_clear_error_that_does_not_show_it(s3, sky):
    flags = ["--lake-option", "key=testaccess", "--lake-option", "secret=hunter2hunter2"]
    done = command("run", sky, "--lake", s3.place(), *flags, env=s3.environment())
    assert done.returncode == 1 and "Error: cannot read s3://private/" in done.stderr
    assert "hunter2" not in done.stderr + done.stdout and "Traceback" not in done.stderr


def test_urls_lose_their_secrets_but_not_their_identity():
    assert (
        redact("see https://me:pw@host/a.fits?X-Amz-Signature=1&uri=b&token=2 now")
        == "see https://host/a.fits?uri=b now"
    )


@pytest.mark.slow
def test_a_run_outlasts_a_restart_of_the_server(s3, sky, lake, on):
    source = s3.upload(list(sky.iterdir()))
    target = s3.place()

    def restart():
        wait_until(lambda: s3.fs.exists(f"{target}/q01/raw/_ledger/receipts"))
        s3.stop()
        s3.start()

    (thread := threading.Thread(target=restart)).start()
    summary = arc2lake.run(source, target, shard_size=4, storage_options=s3.options, source_options=s3.options, **on)
    thread.join()
    assert summary.ok
    assert_same_lake(target, lake, storage_options=s3.options)


def test_a_large_tarball_is_streamed_once(s3, sky, lake, tmp_path, new, on):
    (path := tmp_path / "public_Q1_long_1.tgz").write_bytes(tarball(sorted(sky.iterdir()), "w"))
    assert path.stat().st_size > 2**21
    with proxy(s3.port) as (port, requests):
        assert arc2lake.run(s3.upload([path]), new, source_options=s3.options_for(port), **on).ok
    assert sum(method == "GET" and path.endswith(".tgz") for method, path in requests) == 2
    assert_same_lake(new, lake)


def test_passing_web_faults_are_retried_and_never_blamed_on_files(files, cbv, lake, folder, tmp_path, new, on):
    (folder / "q.tar").write_bytes(tarball(files[2:], "w"))
    for path in (*files[:2], cbv):
        shutil.copy(path, folder)
    faults = {"/q.tar": [None, "cut", 503], f"/{files[0].name}": [503, 500], f"/{files[1].name}": ["cut"]}
    with web_server(folder, lambda path: (faults.get(path.split("?")[0]) or [None]).pop(0)) as (url, _):
        names = [path.name for path in folder.iterdir()] + [files[9].name]
        (tmp_path / "urls.txt").write_text("".join(f"{url}/{name}?token=hunter2\n" for name in names))
        summary = arc2lake.run(tmp_path / "urls.txt", new, **on)
    assert not any(faults.values()) and summary.rejected == {f"{url}/{files[9].name}": "no such file"}
    assert_same_lake(new, lake)
    assert "hunter2" not in str(arc2lake.status(new)) + (new / "zarr.json").read_text()


def test_a_server_that_stays_down_fails_the_run_and_blames_no_file(new):
    url = f"http://{HOST}:{free_ports(1)[0]}/kplr1_llc.fits"
    done = command("ingest", url, "--lake", new, env={**os.environ, "ARC2LAKE_RETRY_SECONDS": "1"})
    assert done.returncode == 1 and f"Error: {url}: Cannot connect" in done.stderr
    assert not arc2lake.status(new)["rejected"]


@pytest.fixture
def mirror(s3, sky, files, tmp_path, monkeypatch):
    """The archive's layout, with one Q4 star of module 3 under its own stamp."""
    arc2lake.simulate(tmp_path / "q4", stars=1, quarter=4, channels=[5])
    short = tmp_path / f"kplr900000001-{MODULE_3_STAMP}_llc.fits"
    edited(
        next((tmp_path / "q4").glob("*_llc.fits")), short, lambda units: setattr(units[1], "data", units[1].data[:1021])
    )
    root = s3.place("public")
    s3.fs.pipe(
        {f"{root}/{path.name[4:8]}/{path.name[4:13]}/{path.name}": path.read_bytes() for path in (*files, short)}
    )
    with web_server(sky) as (url, _):
        monkeypatch.setenv("ARC2LAKE_MAST_URL", root)
        monkeypatch.setenv("ARC2LAKE_MAST_CBV_URL", url)
        yield {"endpoint_url": s3.options["endpoint_url"]}


def test_mast_with_targets(mirror, tmp_path, new, cli, on):
    (tmp_path / "kics.txt").write_text("900000001\n900000002\n757076\n")
    flags = [
        "--targets",
        tmp_path / "kics.txt",
        "--lake",
        new,
        "--source-option",
        f"endpoint_url={mirror['endpoint_url']}",
    ]
    done = cli("run", "mast", "--quarters", 1, *flags)
    assert done.exit_code == 0 and "2 added, 1 not observed" in done.stdout and "2 corrected" in done.stdout
    done = cli("run", "mast", "--quarters", 4, "--no-detrend", "--name", "jumps", *flags)
    assert "1 added, 2 not observed" in done.stdout
    assert group(new, "raw", 4)["sap_flux"][0, 1021:].isnull().all()
    assert cli("run", "mast", *flags).exit_code == 2
    with pytest.raises(Arc2LakeError, match=r"1 not observed\nThe archive has no light curve of KIC 5 \(Q2\)\.$"):
        arc2lake.run(
            "mast",
            new,
            select=Selection(quarters=[2], targets=[5]),
            settings=Settings(detrend=False),
            source_options=mirror,
            **on,
        )


def test_mast_finds_a_whole_quarter(mirror, lake, new, on):
    assert arc2lake.run("mast", new, select=Selection(quarters=[1]), source_options=mirror, **on).ok
    assert_same_lake(new, lake)
    assert not (new / "q04").exists()


@contextlib.contextmanager
def separate_cluster(tmp_path, worker_environments):
    """`dask scheduler` and `dask worker` processes, each in its own folder."""
    address = f"tcp://{HOST}:{free_ports(1)[0]}"
    dask = [sys.executable, "-m", "dask"]
    quiet = ["--no-dashboard", "--dashboard-address", f"{HOST}:0"]
    commands = [([*dask, "scheduler", "--host", address, *quiet], None)]
    commands += [
        ([*dask, "worker", address, "--host", HOST, "--nthreads", "1", "--no-nanny", *quiet], one)
        for one in worker_environments
    ]
    with contextlib.ExitStack() as stack:
        for number, (words, environment) in enumerate(commands):
            (home := tmp_path / f"process{number}").mkdir()
            log = stack.enter_context(open(home / "log", "w"))
            process = stack.enter_context(subprocess.Popen(words, env=environment, cwd=home, stdout=log, stderr=log))
            stack.callback(process.kill)
        yield address


@pytest.mark.slow
def test_separate_workers_that_share_only_an_s3_server(s3, sky, lake, tmp_path):
    source = s3.upload(list(sky.iterdir()))
    target = s3.place()
    with separate_cluster(tmp_path, [s3.environment()] * 2) as address:
        done = command(
            "run", source, "--lake", target, "--scheduler", address, "--shard-size", 16, env=s3.environment()
        )
    assert done.returncode == 0, done.stderr
    assert_same_lake(target, lake, storage_options=s3.options)
    assert not any(SECRET in log.read_text() for log in tmp_path.glob("*/log"))


@pytest.mark.parametrize(
    ("stand_in", "message"), [('__version__ = "0.0.1"', "has arc2lake 0.0.1"), ("raise ImportError", "has no arc2lake")]
)
@pytest.mark.slow
def test_a_worker_with_another_version_or_none_is_an_error_at_once(sky, tmp_path, new, stand_in, message):
    (tmp_path / "arc2lake.py").write_text(stand_in)
    with separate_cluster(tmp_path, [{**os.environ, "PYTHONPATH": str(tmp_path)}]) as address:
        done = command("run", sky, "--lake", new, "--scheduler", address, cwd=ROOT)
    assert done.returncode == 1 and message in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize("shard_size", [3, 32])
@pytest.mark.slow
def test_scattered_rows_are_what_zarr_reads_on_disk_and_on_s3(s3, sky, new, on, shard_size):
    positions = np.random.default_rng(shard_size).permutation(50)[:12]
    for place, options in ((new, {}), (s3.place(), s3.options)):
        arc2lake.ingest(sky, place, shard_size=shard_size, storage_options=options, **on)
        raw = Group(Lake.open(place, options), KEPLER_LONG.span(1), "raw").checked()
        for name, rows in shards.read_rows(raw, schema.raw_with([]), shard_size, positions).items():
            np.testing.assert_array_equal(rows, read_array(raw, name)[positions], strict=True)


def test_urls_keep_only_what_is_known_to_be_safe():
    for url in ("https://me:p@ss@host/a.fits", "https://me:p/ss@host/a.fits", "https://host/a.fits?jwt=x&pwd=y#z"):
        assert redact(url) == "https://host/a.fits"
    assert redact("http://host:80/a@b.fits") == "http://host:80/a@b.fits"


def test_urls_that_differ_only_in_what_is_hidden_are_different_files(files, folder, new, on):
    def serve(path):
        shutil.copy(files[int(path[-1])], folder / "get.fits")

    with web_server(folder, serve) as (url, _):
        for number in (0, 1):
            assert arc2lake.ingest(f"{url}/get.fits?id={number}", new, **on).added == 1
    assert len({source.name for source in distinct([Source(f"{url}/get?id={number}") for number in (0, 1)])}) == 2


@pytest.mark.parametrize("pattern", ["", "/*/*.fits", "/**/*.fits"])
def test_a_folder_that_fails_to_list_is_tried_again_and_then_an_error(files, folder, new, on, monkeypatch, pattern):
    for name, path in zip("ab", files, strict=False):
        (folder / name).mkdir()
        shutil.copy(path, folder / name)
    answers = [503]
    with web_server(folder, lambda path: answers.pop() if path == "/b/" and answers else None) as (url, _):
        assert arc2lake.ingest(url + pattern, new, **on).added == 2
        monkeypatch.setenv("ARC2LAKE_RETRY_SECONDS", "0.1")
        for status in (503, 404):
            answers[:] = [status] * 100
            with pytest.raises(Arc2LakeError, match=f"{url}/b"):
                arc2lake.ingest(url + pattern, new, **on)


def test_bad_credentials_stop_the_run_and_blame_no_file(s3, files, sky, tmp_path, new, on):
    (tmp_path / "list.txt").write_text(f"{s3.upload(files[:1])}/{files[0].name}\n{files[1]}")
    for wrong in ({"secret": "wrong"}, {"key": "unknown"}):
        with pytest.raises(Arc2LakeError, match="credentials are wrong or expired"):
            arc2lake.ingest(tmp_path / "list.txt", new, source_options=s3.options | wrong, **on)
    with web_server(sky, lambda path: 403) as (url, _), pytest.raises(Arc2LakeError, match="credentials are wrong"):
        arc2lake.ingest([f"{url}/{files[0].name}?token=old", files[1]], new, **on)
    assert not arc2lake.status(new)["rejected"]


def test_only_an_empty_file_reads_as_empty(s3, monkeypatch):
    s3.fs.pipe(f"{(place := s3.place())}/empty", b"")
    assert Location(f"{place}/empty", s3.options).read(0, 100) == b""
    monkeypatch.setenv("ARC2LAKE_RETRY_SECONDS", "0")
    with pytest.raises(Arc2LakeError, match="Cannot connect"):
        Location(f"http://{HOST}:{free_ports(1)[0]}/orange.fits").read()


def test_a_broken_download_goes_on_where_it_stopped(files, folder, new, on):
    (folder / "q.tar").write_bytes(content := tarball(files, "w"))
    faults = [None, "cut"]
    starts = []
    with web_server(folder, lambda path: faults.pop(0) if faults else None, starts) as (url, _):
        assert arc2lake.ingest(f"{url}/q.tar", new, **on).added == 50
    assert len(starts) == 3 and 0 == starts[0] < starts[1] <= starts[2] < len(content)


@pytest.mark.parametrize("scheme", ["ftp", "sftp", "zip"])
def test_schemes_that_do_not_work_are_named(new, cli, scheme):
    done = cli("ingest", f"{scheme}://{HOST}/a.fits", "--lake", new)
    assert done.exit_code == 2 and f"{scheme}:// is not supported" in done.stderr


def test_mast_with_private_vectors(mirror, s3, cbv, new):
    words = ["run", "mast", "--quarters", 1, "--targets", 900000001, "--cbv", s3.upload([cbv]), "--lake", new]
    done = command(*words, env=s3.environment())
    assert done.returncode == 0, done.stderr
