"""Damage each object of a lake in each way, and see that nothing is silently wrong and that all can be mended."""

import random
import re
from pathlib import Path

import fsspec
import xarray as xr

import arc2lake
from arc2lake import Arc2LakeError, Settings

WAYS = ("deleted", "emptied", "cut", "flipped", "neighbour", "other run")
STAR = 900000003


class Workbench:
    """A small lake with every kind of object, and a twin of other stars and settings to take objects from."""

    def __init__(self, folder, place, options, on):
        self.folder = folder
        self.place = place
        self.on = {**on, "storage_options": options}
        self.reading = {"storage_options": options}
        self.seen = {}
        self.fs = fsspec.filesystem("s3" if options else "file", **options, use_listings_cache=False)
        self.objects, self.twin = (self._build(seed, f"{place}{suffix}") for seed, suffix in ((1, ""), (2, "-twin")))
        self.numbers = [read() for read in self.readers()]

    def _build(self, seed, place):
        arc2lake.simulate(self.folder / str(seed), stars=22, quarter=0, seed=seed, dropouts=0.5)
        self.run_commands(seed, place)
        return self.contents(place)

    def run_commands(self, seed=1, place=None):
        place = place or self.place
        sky = self.folder / str(seed)
        arc2lake.run(sky, place, shard_size=12, settings=Settings(max_cbvs=7 + seed), **self.on)
        arc2lake.correct(place, name="own", settings=Settings(derive_cbvs=True, max_cbvs=seed + 1), **self.on)
        arc2lake.inject(place, "steps", trials=2, **self.on)

    def contents(self, place):
        root = self.fs._strip_protocol(place)
        contents = {}
        for path, details in self.fs.find(root, detail=True).items():
            version = details.get("ETag")  # which spares most requests
            if version is None or version not in self.seen:
                self.seen[version] = self.fs.cat_file(path)
            contents[path.removeprefix(f"{root}/")] = self.seen[version]
        return contents

    def readers(self):
        def exported():
            arc2lake.export(self.place, metrics=self.folder / "metrics.csv", **self.reading)
            return xr.DataArray(Path(self.folder, "metrics.csv").read_text())

        return [
            lambda: arc2lake.open_quarter(self.place, **self.reading).load(scheduler="sync"),
            lambda: arc2lake.open_quarter(self.place, name="own", **self.reading).load(scheduler="sync"),
            lambda: arc2lake.open_star(self.place, STAR, **self.reading).load(scheduler="sync"),
            lambda: arc2lake.open_metrics(self.place, **self.reading).load(scheduler="sync"),
            lambda: arc2lake.open_injections(self.place, "steps", **self.reading).load(scheduler="sync"),
            lambda: arc2lake.list_stars(self.place, **self.reading).to_xarray(),
            exported,
        ]

    def cases(self):
        """One object of each kind in each group, with each damage that changes it."""
        rng = random.Random(0)
        kinds = {}
        for key in sorted(self.objects):
            kinds.setdefault(kind_of(key), []).append(key)
        tried = [(key, way, self._damaged(key, way, rng)) for key in map(rng.choice, kinds.values()) for way in WAYS]
        tried = [case for case in tried if "/markers/" not in case[0] or case[1] == "deleted"]  # only names count
        return [(key, way, content) for key, way, content in tried if content != self.objects[key]]

    def _damaged(self, key, way, rng):
        data = self.objects[key]
        if way == "flipped":
            at = rng.randrange(len(data))
            return data[:at] + bytes([data[at] ^ 1 << rng.randrange(8)]) + data[at + 1 :]
        if way == "neighbour":
            like = [one for one in sorted(self.objects) if kind_of(one).split("/")[2:] == kind_of(key).split("/")[2:]]
            nearest = [one for one in like if kind_of(one) == kind_of(key) and one != key] or like
            return self.objects[rng.choice(nearest)]
        if way == "other run":
            return self.twin.get(key) or next(one for at, one in self.twin.items() if kind_of(at) == kind_of(key))
        return {"deleted": None, "emptied": b"", "cut": data[: len(data) // 2]}[way]

    def survive(self, key, content):
        self._put(key, content)
        faults = arc2lake.verify(self.place, **self.on)
        stand_ins = {"inputs": "_ledger/listing.json", "index": "_ledger/index", "markers": "_ledger/index"}
        named = stand_ins.get(key.split("/")[1], key) if content is None and key.startswith("_ledger") else key
        assert any(fault.startswith(f"{named} ") for fault in faults), faults
        for read, numbers in zip(self.readers(), self.numbers, strict=True):
            try:
                xr.testing.assert_equal(read(), numbers)
            except Arc2LakeError as error:
                assert "verify --repair" in str(error)
        needs_a_command = re.search(r"raw/(time|\w*flux\w*|quality)/c|run.jsonl|inject", key)
        if arc2lake.verify(self.place, repair=True, **self.on):
            assert needs_a_command
            self.run_commands()
            assert arc2lake.verify(self.place, **self.on) == []
        now = self.contents(self.place)
        assert {key for key, data in self.objects.items() if "_ledger" not in key and now.get(key) != data} == set()

    def restore(self):
        now = self.contents(self.place)
        for key in now.keys() | self.objects.keys():
            if now.get(key) != self.objects.get(key):
                self._put(key, self.objects.get(key))

    def _put(self, key, content):
        self.fs.rm_file(f"{self.place}/{key}") if content is None else self.fs.pipe_file(f"{self.place}/{key}", content)


def kind_of(key):
    key = re.sub(r"(index/\w+|markers/q00\.\w+)\..*", r"\1.*", key)
    key = re.sub(r"(receipts|channels|inputs|vectors)/[\w.-]+?\.(npz|npy|jsonl.gz)$", r"\1/*", key)
    key = re.sub(r"/(time|sap_flux|sap_flux_err|pdcsap_flux|quality|flux|flux_err|jump_flux)/c/.*", "/CUBE/SHARD", key)
    return re.sub(r"^(q00/[^/]+)/[a-z]\w*/(c|zarr.json)(/.*)?$", r"\1/ARRAY/\2", key)
