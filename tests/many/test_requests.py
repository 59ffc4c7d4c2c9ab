"""What reading and writing cost in requests, and lakes on hosts that give no listings."""

import contextlib

import pytest
import xarray as xr

import arc2lake
from arc2lake import Arc2LakeError
from arc2lake.lake.store import Lake
from tests.many.sectors import FIRST, SHARED, assert_is_star, only_in, simulate_sector
from tests.servers import proxy, web_server

pytestmark = pytest.mark.filterwarnings("ignore:.*raised the CDPP")


@contextlib.contextmanager
def served(lake, host, request):
    """The lake's address, the arguments for reading it, and the list of requests."""
    if host == "s3":
        s3 = request.getfixturevalue("s3")
        s3.fs.put(f"{lake}/", place := s3.place(), recursive=True)
        with proxy(s3.port) as (port, requests):
            yield place, {"storage_options": s3.options_for(port)}, requests
    else:
        with web_server(lake, starts=[] if host == "web" else None, listings=False) as (url, requests):
            yield url, {}, requests


@pytest.mark.slow
@pytest.mark.parametrize("host", ["web", "web without ranges", "s3"])
def test_requests_to_read_a_lake_of_thirty_sectors(thirty, host, request):
    with served(thirty, host, request) as (place, options, requests):

        def counted(most, read):
            requests.clear()
            result = read()
            print(host, len(requests), "of", most)
            assert 0 < len(requests) <= most
            return result

        lone = counted(40, lambda: arc2lake.open_star(place, only_in(17), **options).load())
        shared = counted(390, lambda: arc2lake.open_star(place, FIRST, **options).load())
        stars = counted(720, lambda: arc2lake.open_stars(place, SHARED[2:], **options))
        table = counted(70, lambda: arc2lake.list_stars(place, **options))
        sector = counted(20, lambda: arc2lake.open_sector(place, 17, **options).sizes)
    assert len(stars) == 16 and table.equals(arc2lake.list_stars(thirty)) and sector["target"] == 19
    for star in (lone, shared, stars[SHARED[-1]]):
        assert_is_star(star, thirty, star.attrs["target"])


@pytest.mark.slow
def test_requests_to_add_a_sector_to_s3_do_not_grow_with_the_lake(thirty, three, tmp_path, threads, request):
    sky = simulate_sector(tmp_path, 31)
    counts = []
    for lake in (three, thirty):
        with served(lake, "s3", request) as (place, options, requests):
            assert arc2lake.run(sky, place, **options, **threads).corrected == 19
            counts.append([path for _, path in requests if "leases" not in path])  # whose number goes by the clock
    print(list(map(len, counts)))
    assert len(counts[1]) <= 1.02 * len(counts[0]) and not [path for path in counts[1] if "s0017" in path]


@pytest.mark.slow
def test_a_plot_of_thirty_sectors_has_five_rows(thirty):
    figure = arc2lake.plot(thirty, FIRST)
    names = [[text.get_text() for text in panel.texts] for panel in figure.axes if panel.texts]
    assert names == [[f"S{first + step}" for step in range(6)] for first in range(1, 31, 6)]


def test_work_on_one_sector_reads_nothing_of_the_others(own, tmp_path, threads, monkeypatch):
    sky = simulate_sector(tmp_path, 3)
    logs = [path.name for path in (own / "_ledger/inputs").iterdir()]
    keys = []
    read = Lake.read
    monkeypatch.setattr(Lake, "read", lambda lake, key, *range: keys.append(key) or read(lake, key, *range))
    assert arc2lake.run(sky, own, **threads).corrected == 19 and arc2lake.run(sky, own, **threads).unchanged == 19
    arc2lake.open_sector(own, 3).load()
    arc2lake.open_star(own, FIRST, sectors=3).load()
    assert {key.split("/")[0] for key in keys} == {"zarr.json", "_ledger", "s0003-1800s"}
    assert logs and not [key for key in keys if key.endswith(tuple(logs))]


@pytest.mark.slow
def test_every_reader_works_on_a_web_host_without_listings(own, skies, threads, tmp_path):
    (tmp_path / "bad_lc.fits").write_bytes(b"SIMPLE  = not a light curve")
    arc2lake.ingest([skies[1], tmp_path / "bad_lc.fits"], own, **threads)
    arc2lake.inject(own, "steps", trials=2, select=arc2lake.Selection(sectors=[1]), **threads)
    readers = [
        lambda lake: arc2lake.open_sector(lake, 2),
        lambda lake: arc2lake.open_injections(lake, "steps"),
        arc2lake.open_metrics,
        arc2lake.open_events,
    ]
    with web_server(own, listings=False) as (url, requests):
        for read in readers:
            xr.testing.assert_identical(read(url).load(), read(own).load())
        for describe in (arc2lake.status, arc2lake.report):
            assert describe(url) == describe(own) | {"lake": url} and len(describe(url)["rejected"]) == 1
        assert len(arc2lake.map_stars(url, lambda star: {"one": 1}, **threads)) == 21
        assert len(arc2lake.export(url, out=tmp_path / "out", select=arc2lake.Selection(targets=[FIRST]))) == 3
        assert arc2lake.verify(url, **threads) == []
        assert not [path for path in requests if (own / path[1:]).is_dir()]
        with pytest.raises(Arc2LakeError, match=r"no run 'mine'\. Its runs: arc2"):
            arc2lake.open_star(url, FIRST, name="mine")
        with pytest.raises(Arc2LakeError, match="there is no lake at"):
            arc2lake.list_stars(f"{url}/nothing")
        with pytest.raises(Arc2LakeError, match="can only be read"):
            arc2lake.correct(url, **threads)


@pytest.mark.slow
def test_a_public_bucket_that_refuses_listings_can_be_read(three, s3):
    s3.fs.put(f"{three}/", place := s3.place("unlisted"), recursive=True)
    options = {"anon": True, "endpoint_url": s3.options["endpoint_url"]}
    assert not Lake.open(place, options).can_list
    assert arc2lake.status(place, storage_options=options) == arc2lake.status(three) | {"lake": place}
    assert_is_star(arc2lake.open_star(place, FIRST, storage_options=options).load(), three, FIRST)
