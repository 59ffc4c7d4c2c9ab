"""Web hosts and folders that are not quite as they should be."""

import contextlib
import gzip
import http.server
import re
import shutil
from collections import Counter

import pytest
import xarray as xr

import arc2lake
from arc2lake import Arc2LakeError
from arc2lake.archive.reading import FIRST_READ_BYTES
from tests.helpers import assert_same_lake
from tests.servers import serving

STAR = 900000001


@contextlib.contextmanager
def host(folder, missing=404, quirk=""):
    """One that honours ranges exactly, and has one quirk."""
    asked = Counter()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            path = folder / self.path[1:]
            if not path.is_file() or (quirk == "hides underscores" and "/_" in self.path):
                return self.send_error(missing)
            data = path.read_bytes()
            is_packed = path.suffix == ".gz"
            headers = {}
            if quirk == "compresses" or (quirk == "labels" and is_packed):
                data = data if quirk == "labels" else gzip.compress(data, 1)
                headers["Content-Encoding"] = "gzip"
            if wanted := re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", "")):
                first, last = wanted.groups()
                part = range(len(data))[int(first) if first else -int(last) : int(last) + 1 if first and last else None]
                if not part:
                    return self.send_error(416)
                headers["Content-Range"] = f"bytes {part[0]}-{part[-1]}/{len(data)}"
                data = data[part.start : part.stop]
            request = self.path, self.headers.get("Range")
            asked[request] += 1
            sent = data[: len(data) // 2] if quirk.startswith("cuts") and asked[request] == 1 else data
            if quirk != "cuts, with no length":
                headers["Content-Length"] = len(sent if quirk == "cuts a range" and wanted else data)
            self.send_response(206 if wanted else 200)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            with contextlib.suppress(ConnectionError):
                self.wfile.write(sent)

        def log_message(self, *_):
            pass

    with serving(Handler) as url:
        yield url


def assert_reads_as(url, lake):
    xr.testing.assert_identical(arc2lake.open_star(url, STAR).load(), arc2lake.open_star(lake, STAR).load())


@pytest.mark.parametrize("missing", [403, 404])
@pytest.mark.parametrize("pattern", ["index/*", "listing.json"])
@pytest.mark.parametrize("is_emptied", [False, True])
def test_the_index_is_optional(own_lake, lake, missing, pattern, is_emptied):
    for path in own_lake.glob(f"_ledger/{pattern}"):
        path.write_bytes(b"") if is_emptied else path.unlink()
    with host(own_lake, missing) as url:
        assert_reads_as(url, lake)
        assert_reads_as(url.replace("//", "//reader:password@"), lake)


def test_a_host_that_forbids_everything_is_not_taken_for_an_empty_one(folder):
    with host(folder, 403) as url, pytest.raises(Arc2LakeError, match="Access denied"):
        arc2lake.open_star(url, STAR)


@pytest.mark.parametrize("quirk", ["cuts", "cuts a range", "cuts, with no length", "labels", "compresses"])
def test_a_lake_and_its_sources_are_read_in_spite_of_a_quirk(lake, files, folder, new, on, quirk):
    with host(lake, quirk=quirk) as url:
        assert_reads_as(url, lake)
        assert arc2lake.status(url) == arc2lake.status(lake) | {"lake": url}
    shutil.copy(files[0], folder / "one.fits")
    shutil.make_archive(folder / "rest", "gztar", files[0].parent)
    assert (folder / "rest.tar.gz").stat().st_size > FIRST_READ_BYTES  # so that the rest of it comes as a stream
    with host(folder, quirk=quirk) as url:
        assert arc2lake.ingest([f"{url}/one.fits", f"{url}/rest.tar.gz"], new, **on).added == 50
    assert_same_lake(new, lake, ["raw", "cbv"])


def test_a_host_that_leaves_out_the_ledgers_is_told_of_nojekyll(lake, on):
    with host(lake, quirk="hides underscores") as url:
        for read in (lambda: arc2lake.open_star(url, STAR), lambda: arc2lake.open_quarter(url)):
            with pytest.raises(Arc2LakeError, match=r"a file called `\.nojekyll`\.$"):
                read()
        with pytest.warns(UserWarning, match="cannot be listed"):
            assert any(".nojekyll" in fault for fault in arc2lake.verify(url, **on))


def litter(top):
    for path in [top, *top.rglob("*")]:
        (path / ".DS_Store" if path.is_dir() else path.with_name(f"._{path.name}")).write_bytes(b"\0\5\x16\7")


def test_what_macos_leaves_in_folders_is_ignored(files, cbv, folder, new, s3, on):
    for path in (*files[:2], cbv):
        shutil.copy(path, folder)
    new.mkdir()
    for top in (folder, new):
        litter(top)
    assert not arc2lake.run(folder, new, **on).skipped
    before = arc2lake.status(new)
    litter(new)
    assert arc2lake.verify(new, **on) == [] and arc2lake.status(new) == before
    assert arc2lake.run(files[2], new, overwrite=True, **on).corrected == 3
    for path in [*new.rglob(".DS_Store"), *new.rglob("._*")]:
        path.write_bytes(b"changed")
    assert arc2lake.verify(new, **on) == []
    s3.fs.put(f"{folder}/", place := s3.place(), recursive=True)
    assert not arc2lake.ingest(place, new, source_options=s3.options, **on).skipped


def test_a_list_may_name_its_files_as_windows_does(files, folder, new, on):
    for path, home in zip(files, ("one", "two/deep", "two/deep"), strict=False):
        (folder / home).mkdir(parents=True, exist_ok=True)
        shutil.copy(path, folder / home)
    elsewhere = [r"C:\data\kplr000757076_llc.fits", r"\\server\share\kplr000757099_llc.fits"]
    lines = ["two\\deep\\", f'".\\one\\{files[0].name}"', *elsewhere]
    (folder / "list.txt").write_text("\r\n".join(lines), "utf-16")
    summary = arc2lake.ingest(folder / "list.txt", new, **on)
    assert summary.added == 3 and summary.rejected == dict.fromkeys(elsewhere, "no such file")
