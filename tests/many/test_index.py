"""The index stays right under kills and rival writers, and is never believed when it is not."""

import contextlib
import itertools
import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

import arc2lake
from arc2lake import Arc2LakeError, CadenceRange, Ephemeris, Selection, Settings, storage
from arc2lake.errors import StorageError
from arc2lake.lake import contents
from arc2lake.lake.documents import Root
from arc2lake.lake.index import entries, segments, upkeep
from arc2lake.lake.index.segments import BY_DECLINATION, BY_NUMBER, Intervals
from arc2lake.lake.store import INDEX, Lake
from tests.helpers import assert_same_lake, start
from tests.many.sectors import FIRST, assert_is_star, assert_lists_what_is_there, only_in, simulate_sector
from tests.servers import web_server

pytestmark = pytest.mark.filterwarnings("ignore:.*raised the CDPP")


def assert_reads_right(lake, through=None):
    assert_lists_what_is_there(lake)
    for target in (FIRST, only_in(14)):
        assert_is_star(arc2lake.open_star(through or lake, target).load(), lake, target)


@pytest.mark.parametrize("series", [BY_NUMBER, BY_DECLINATION], ids=lambda series: series.key)
def test_merged_segments_give_what_a_search_of_every_row_does(series, new, monkeypatch):
    monkeypatch.setattr(segments, "PAGE_ROWS", 7)
    rng = np.random.default_rng(1)
    lake = Lake.open(new, create=True)
    spans = {}
    merged = []
    for number, size in enumerate([1, 200, 0, 33, 120, 64]):
        stars = np.zeros(size, entries.PLACED)
        stars["target"] = rng.choice(250, size, replace=False)
        stars["row"] = np.arange(size)
        stars["dec"] = np.where(rng.random(size) < 0.1, np.nan, rng.integers(0, 250, size))
        spans[str(number)] = stars
        name = segments.write(lake, series, {str(number): entries.Entries("state", stars)}, merged)
        segment = segments.Segment(lake, name)
        merged = [(segment, [at for at, part in enumerate(segment.parts) if part.node != "3"])]
        for _ in range(20):
            lows, highs = np.sort(rng.choice(250, 2 * rng.integers(0, 9), replace=False)).reshape(-1, 2).T
            highs = np.where(rng.random(lows.size) < 0.5, lows, highs)
            found = segment.find(range(len(segment.parts)), Intervals(lows, highs))
            for part, rows in zip(segment.parts, found, strict=True):
                values = spans[part.node][series.key][:, None]
                assert sorted(rows["row"]) == np.flatnonzero(((lows <= values) & (values <= highs)).any(1)).tolist()
    assert [part.node for part in segment.parts] == list("54210")


def test_ranges_that_share_a_request_are_what_each_would_be_alone(tmp_path):
    rng = np.random.default_rng(0)
    data = {name: rng.bytes(3000) for name in "ab"}
    for name, content in data.items():
        (tmp_path / name).write_bytes(content)
    bounds = np.sort(rng.choice(3100, (3, 8), replace=False)).reshape(3, 4, 2).tolist()
    ranges = [(name, *pair) for name, pairs in zip("acb", bounds, strict=True) for pair in pairs]
    for starts in (None, []):
        with web_server(tmp_path, starts=starts) as (url, requests):
            pieces = list(Lake(storage.Location.of(url)).read_ranges(ranges))
            assert len(requests) == 3 and storage.Location.of(f"{url}/a").read(-20) == data["a"][-20:]
        assert pieces == [data.get(name, b"")[first:last] for name, first, last in ranges]


def test_the_roots_lines_are_plain_json_however_it_was_written(three):
    data = (three / "zarr.json").read_bytes()
    root = Root.from_bytes(data)
    assert root.to_bytes() == data and Root.from_bytes(json.dumps(json.loads(data), indent=2).encode()) == root
    assert sorted(root.groups("s0002-1800s")) == ["arc2", "cbv", "raw"]
    assert Root.from_bytes(data.replace(b'"shape":', b'"shape" ', 1)) == Root.from_bytes(data[:-2]) == ({}, {})


def test_a_full_segment_is_not_written_again(skies, new, threads, monkeypatch):
    monkeypatch.setattr(upkeep, "SEGMENT_ROWS", 40)
    arc2lake.ingest([skies[1], skies[2]], new, **threads)
    full = set((new / INDEX).iterdir())
    arc2lake.ingest(skies[14], new, **threads)
    assert len(full) == 2 and len(set((new / INDEX).iterdir()) - full) == 2 and all(path.exists() for path in full)
    assert_lists_what_is_there(new)


@pytest.mark.parametrize(
    "way",
    [
        "flipped in a page",
        *(pytest.param(way, marks=pytest.mark.slow) for way in ("deleted", "flipped in the directory")),
    ],
)
def test_a_lost_index_gives_the_same_answers_and_is_made_again(own, threads, way):
    for path in (own / INDEX).iterdir():
        data = bytearray(path.read_bytes())
        data[-9 if "page" in way else 20] ^= 1
        path.unlink() if way == "deleted" else path.write_bytes(data)
    assert_reads_right(own)
    faults = arc2lake.verify(own, **threads)
    assert faults and all(fault.startswith(INDEX) for fault in faults)
    assert arc2lake.verify(own, repair=True, **threads) == [] and len(list((own / INDEX).iterdir())) == 3


def test_a_stale_index_is_not_believed(own, three, folder, threads):
    arc2lake.simulate(folder, stars=32, sector=2, exptime=1800, channels=[3], seed=4)
    files = sorted(folder.glob("*_lc.fits"))
    arc2lake.run([files[0], files[-1]], own, **threads)  # one star is replaced, and another sector's is added
    shutil.rmtree(own / "_ledger")
    shutil.copytree(three / "_ledger", own / "_ledger")
    with web_server(own, listings=False) as (url, _):
        assert_reads_right(own, url)
        assert arc2lake.list_stars(url).equals(arc2lake.list_stars(own))
    shutil.copy(three / "zarr.json", own)
    assert_reads_right(own)
    assert arc2lake.list_stars(own, only_in(14))["sector"].tolist() == [2, 14]


def test_a_star_that_was_opened_is_never_mixed_with_a_later_run(own, threads):
    star = arc2lake.open_star(own, only_in(1))
    arc2lake.correct(own, name="arc2", settings=Settings(n_cbv=1), overwrite=True, **threads)
    with pytest.raises(Arc2LakeError, match="changed while it was being read"):
        star.load()


@pytest.mark.slow
@pytest.mark.parametrize("fixture", ["released", "second_release"])
def test_a_released_lake_is_read_without_an_index_and_can_be_given_one(fixture, threads, request):
    lake = request.getfixturevalue(fixture)
    before = {path: path.read_bytes() for path in lake.rglob("*") if path.is_file()}
    table = arc2lake.list_stars(lake)
    stars = arc2lake.open_stars(lake, table["target"])
    assert (stars[900000002]["flux"].count() > 400) and len(stars) == table["target"].nunique() >= 22
    assert {path: path.read_bytes() for path in lake.rglob("*") if path.is_file()} == before
    for is_indexed in (False, True):
        assert arc2lake.verify(lake, repair=is_indexed, **threads) == [] and (lake / INDEX).exists() == is_indexed
        with web_server(lake, starts=[], listings=False) as (url, _):
            assert arc2lake.list_stars(url).equals(table)
            with contextlib.nullcontext() if is_indexed else pytest.warns(UserWarning, match="cannot be listed"):
                assert arc2lake.verify(url, **threads) == []
            for target in (min(stars), max(stars)):
                xr.testing.assert_identical(arc2lake.open_star(url, target).load(), stars[target])


@pytest.mark.slow
def test_a_root_that_a_rival_wrote_late_hides_nothing_and_is_mended(skies, s3, threads):
    place = s3.place()
    options = {"storage_options": s3.options}
    arc2lake.ingest(sorted(skies[1].glob("*_lc.fits"))[0], place, **options, **threads)
    late = s3.fs.cat(f"{place}/zarr.json")
    arc2lake.ingest(sorted(skies[1].glob("*_lc.fits"))[1], place, **options, **threads)
    right = s3.fs.cat(f"{place}/zarr.json")
    s3.fs.pipe(f"{place}/zarr.json", late)
    assert len(arc2lake.list_stars(place, **options)) == 2
    contents.consolidate(Lake.open(place, s3.options))
    assert s3.fs.cat(f"{place}/zarr.json") == right


def test_writers_that_merge_the_same_segment_lose_nothing(skies, new, threads, monkeypatch):
    arc2lake.ingest(skies[1], new, **threads)
    together = threading.Barrier(2, timeout=60)
    write = segments.write

    def write_together(lake, series, *more):
        name = write(lake, series, *more)
        together.wait()
        return name

    with monkeypatch.context() as patch, ThreadPoolExecutor() as pool:
        patch.setattr(segments, "write", write_together)
        patch.setattr(upkeep, "sound", lambda listed, sound=upkeep.sound: [list(sound(listed)), together.wait()][0])
        list(pool.map(lambda sector: arc2lake.ingest(skies[sector], new, **threads), (2, 14)))
    assert len(list((new / INDEX).iterdir())) == 4 and arc2lake.verify(new, **threads) == []
    assert_lists_what_is_there(new)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["disk", "s3"])
def test_processes_that_add_sectors_at_once_leave_a_whole_index(where, tmp_path, threads, request):
    s3 = request.getfixturevalue("s3") if where == "s3" else None
    place = s3.place() if s3 else tmp_path / "lake"
    skies = [simulate_sector(tmp_path, sector) for sector in (1, 2, 3, 14)]
    jobs = [start("run", sky, "--lake", place, "--workers", 1, env=s3 and s3.environment()) for sky in skies]
    assert [(job.communicate()[1], job.returncode)[1] for job in jobs] == [0] * 4
    assert arc2lake.verify(place, storage_options=s3 and s3.options, **threads) == []
    if s3:
        s3.fs.get(f"{place}/", str(tmp_path / "lake"), recursive=True)
    with web_server(tmp_path / "lake", starts=[], listings=False) as (url, requests):
        assert_reads_right(tmp_path / "lake", url)
    assert not [path for path in requests if "manifest" in path]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(unfinished|pending)")
def test_a_kill_at_any_change_of_the_metadata_or_the_index_gives_no_wrong_answer(skies, tmp_path, threads, monkeypatch):
    before = tmp_path / "before"
    first, *_, last = sorted(skies[14].glob("*_lc.fits"))
    arguments = {"settings": Settings(cbvs=False), **threads}
    arc2lake.run([sorted(skies[1].glob("*_lc.fits"))[0], first], before, **arguments)
    budget = [0]

    def mortal(original):
        def change(self, *args):
            url = (args[0] if isinstance(self, storage.Fence) else self).url
            budget[0] -= url.endswith(("lake/zarr.json", "raw/zarr.json", "arc2/zarr.json", "listing.json"))
            budget[0] -= "/index/" in url
            budget[0] -= "/markers/" in url
            if budget[0] < 0 and "/leases/" not in url:
                raise StorageError("the storage died")
            return original(self, *args)

        return change

    for allowed in itertools.count():
        lake = shutil.copytree(before, tmp_path / str(allowed) / "lake")
        budget[0] = allowed
        with monkeypatch.context() as patch:
            for kind, method in itertools.product((storage.Location, storage.Fence), ("write", "remove")):
                patch.setattr(kind, method, mortal(getattr(kind, method)))
            try:
                arc2lake.run(last, lake, **arguments)
                break
            except StorageError:
                pass
        with web_server(lake, listings=False) as (url, _):
            for place in (lake, url):
                assert_honest(place, lake, before)
        arc2lake.run(last, lake, **arguments)
        assert arc2lake.verify(lake, **threads) == []
        assert_reads_right(lake)
    assert allowed > 25


def assert_honest(place, lake, before):
    assert arc2lake.list_stars(place)["sector"].tolist() in ([1, 14], [1, 14, 14])
    assert arc2lake.open_star(place, FIRST, sectors=1).equals(arc2lake.open_star(before, FIRST, sectors=1))
    try:
        assert arc2lake.open_star(place, FIRST).equals(arc2lake.open_star(before, FIRST))
        added = arc2lake.open_star(place, only_in(14)).load()
    except Arc2LakeError as error:
        assert any(cause in str(error) for cause in ("unfinished or out of date", f"has no TIC {only_in(14)}"))
    else:
        if added["flux"].count():  # or else it is pending
            assert_is_star(added, lake, only_in(14))


def planet(target):
    return Ephemeris(target, 1330.0, 3.0, 0.3)


def written(lake, node):
    return {path: path.stat().st_mtime_ns for path in (lake / node).rglob("*") if path.is_file()}


def test_a_mask_changes_only_the_sectors_that_hold_its_star(own, skies, new, threads):
    before = {node: written(own, node) for node in ("s0001-1800s", "s0002-1800s", "s0014-1800s")}
    absent = Settings(ephemerides=[planet(5)], exclude=[CadenceRange(1, 10, 6)])
    with pytest.warns(UserWarning, match="no ephemeris is for a star"):
        assert arc2lake.correct(own, settings=absent, **threads).corrected == 0
    assert all(written(own, node) == files for node, files in before.items())

    settings = Settings(ephemerides=[planet(5), planet(only_in(2))])
    assert 1 <= arc2lake.correct(own, settings=settings, **threads).corrected <= 10  # its CCD's prior may change
    assert [written(own, node) == files for node, files in before.items()] == [True, False, True]
    arc2lake.run(skies[2], new, settings=settings, **threads)
    assert_same_lake(own, new, ["arc2"], "s0002-1800s")
    with pytest.raises(Arc2LakeError, match=r"s0002-1800s/arc2 .* it had ephemerides, and this command gives none"):
        arc2lake.correct(own, **threads)
    with pytest.raises(Arc2LakeError, match="other settings"):
        arc2lake.correct(own, settings=Settings(ephemerides=[*settings.ephemerides, planet(0)]), **threads)


@pytest.mark.filterwarnings("error:.*mixes settings")
def test_a_table_may_grow_with_the_sectors_but_a_star_has_one_set_of_masks(own, tmp_path, threads):
    sky = simulate_sector(tmp_path, 3)
    settings = Settings(ephemerides=[planet(only_in(3))])
    assert arc2lake.run(sky, own, settings=settings, **threads).corrected == 19
    assert arc2lake.open_star(own, FIRST).sizes["cadence"] > 4500 and arc2lake.open_metrics(own).sizes["sector"] == 4
    grown = Settings(ephemerides=[*settings.ephemerides, planet(FIRST)])
    with pytest.raises(Arc2LakeError, match=r"only one set: ephemerides is .* first give them to `arc2lake correct`"):
        arc2lake.correct(own, settings=grown, select=Selection(sectors=[3]), **threads)


def test_a_star_that_joins_a_sector_needs_the_masks_that_it_has_in_the_others(own, folder, threads):
    settings = Settings(ephemerides=[planet(only_in(2))])
    arc2lake.correct(own, settings=settings, **threads)
    arc2lake.simulate(folder, stars=20, sector=1, exptime=1800, channels=(3, 14))
    joining = sorted(folder.glob("*_lc.fits"))[-1]
    with pytest.raises(Arc2LakeError, match=f"TIC {only_in(2)} has other masks in s0002-1800s/arc2"):
        arc2lake.run(joining, own, **threads)
    assert arc2lake.run(joining, own, settings=settings, **threads).ok


def test_a_mask_for_an_absent_star_leaves_a_released_run_as_it_is(second_release, threads):
    before = written(second_release, "")
    with pytest.warns(UserWarning, match="no ephemeris is for a star"):
        summary = arc2lake.correct(second_release, settings=Settings(ephemerides=[planet("TIC 5")]), **threads)
    assert summary.corrected == 0 and written(second_release, "") == before


def test_entries_with_other_fields_are_read_with_todays():
    theirs = entries.Fields((("gone", "<f4"), ("status", "u1")), ("flux", "gone", "time"))
    rows = np.zeros(2, theirs.dtype)
    rows["target"], rows["status"], rows["gone"], rows["size"] = (5, 6), (0, 3), 9, [[1, 2, 3], [4, 5, 6]]
    ours = entries.converted(rows, theirs, entries.CORRECTED)
    assert ours[["target", "status", "noise_rose"]].tolist() == [(5, 0, False), (6, 3, False)]
    sizes = dict(zip(entries.CUBES, ours["size"].T.tolist(), strict=True))
    assert sizes == dict.fromkeys(entries.CUBES, [entries.NO_CHUNK] * 2) | {"flux": [1, 4], "time": [3, 6]}
