"""Write a small lake of simulated stars with whichever arc2lake is installed, and pack it with its sources.

    python tests/released/make.py FOLDER ARCHIVE.tar.xz

The sources are served on loopback, so that the lake records no path.
"""

import functools
import http.server
import sys
import tarfile
import threading
from pathlib import Path

import arc2lake
from arc2lake import Selection, Settings


def anonymous(member):
    member.uid = 0
    member.gid = 0
    member.uname = ""
    member.gname = ""
    member.mtime = 0
    return member


def main(folder, archive):
    sky = folder / "sky"
    lake = folder / "lake.zarr"
    on = {"workers": 1, "progress": False}
    arc2lake.simulate(sky, stars=22, quarter=0, seed=5, dropouts=0.4, rotation=0.1)
    arc2lake.simulate(sky, stars=2, quarter=1, seed=5)
    has_tess = hasattr(arc2lake, "open_sector")  # the first release knew only Kepler
    if has_tess:
        arc2lake.simulate(sky, stars=11, sector=1, exptime=1800, channels=[3], seed=5, dropouts=0.4)
    if hasattr(arc2lake, "open_campaign"):
        arc2lake.simulate(sky, stars=2, campaign=5, seed=5)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=sky)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        urls = [f"http://127.0.0.1:{server.server_port}/{path.name}" for path in sorted(sky.iterdir())]
        arc2lake.run(urls, lake, shard_size=8, **on)
    few = Selection(quarters=[0], targets=[900000001, 900000002])
    arc2lake.correct(lake, name="own", settings=Settings(derive_cbvs=True, prior="ensemble"), select=few, **on)
    arc2lake.inject(lake, "steps", trials=5, select=Selection(quarters=[0]), **on)
    if has_tess:
        arc2lake.correct(lake, name="lone", settings=Settings(prior="ensemble"), select=Selection(quarters=[1]), **on)
    with tarfile.open(archive, "w:xz") as packed:
        for path in (sky, lake):
            packed.add(path, path.name, filter=anonymous)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
