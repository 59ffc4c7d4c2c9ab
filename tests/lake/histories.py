"""Play random commands, kills and restores on a lake, beside a simple model of what it may then hold."""

import contextlib
import copy
import itertools
import random
import shutil
import warnings
from collections import Counter

import numpy as np
import pandas as pd

import arc2lake
from arc2lake import Arc2LakeError, Selection, Settings, storage
from tests.helpers import edited
from tests.servers import web_server

HERE = {"workers": 1, "progress": False}
QUARTERS = (0, 1)
STARS = tuple(range(900000001, 900000005))
VERSIONS = (0, 1)  # of each star's file, and of each quarter's vectors
SETTINGS = (Settings(n_cbv=2), Settings(n_cbv=3))
NAMES = ("a", "b")
ABSENT = None


class Killed(BaseException):
    """Nothing in the package catches it, so nothing is tidied up."""


@contextlib.contextmanager
def killing(monkeypatch, after):
    """Whatever changes a lake dies at its next change, once it has made so many. Yields a list that says if it did.

    Leases are spared, since a dead process's are dropped at once. Of a group's many small arrays only one counts.
    """
    changes = itertools.count()
    deaths = []

    def mortal(original):
        def change(self, *args):
            url = (args[0] if isinstance(self, storage.Fence) else self).url
            parts = url.split("/lake/")[-1].split("/")
            is_counted = len(parts) < 4 or "_ledger" in parts or parts[2] in ("target", "flux", "sap_flux")
            if "/leases/" not in url and (deaths or (is_counted and next(changes) >= after)):
                deaths.append(url)
                raise Killed
            return original(self, *args)

        return change

    with monkeypatch.context() as patch, contextlib.suppress(Killed):
        for kind, method in itertools.product((storage.Location, storage.Fence), ("write", "remove")):
            patch.setattr(kind, method, mortal(getattr(kind, method)))
        yield deaths


class Sky:
    """Each version of each file, and what a fresh lake makes of each combination of them."""

    def __init__(self, folder):
        self.files = {}
        self.answers = {}
        for quarter in QUARTERS:
            arc2lake.simulate(first := folder / f"q{quarter}", stars=len(STARS), quarter=quarter, seed=3)
            for what, path in zip(STARS, sorted(first.glob("*_llc.fits")), strict=True):
                self._add(quarter, what, path, lambda units: units[1].data["SAP_FLUX"].__imul__(2))
            self._add(quarter, "cbv", next(first.glob("*cbv.fits")), _reverse_a_vector)
        for quarter, version, vectors, settings in itertools.product(QUARTERS, VERSIONS, VERSIONS, SETTINGS):
            lake = folder / f"{len(self.answers)}.zarr"
            sources = [*(self.files[quarter, star, version] for star in STARS), self.files[quarter, "cbv", vectors]]
            arc2lake.run(sources, lake, settings=settings, **HERE)
            self.answers[quarter, version, vectors, settings] = arc2lake.open_quarter(lake).load()

    def _add(self, quarter, what, path, change):
        self.files[quarter, what, 0] = path
        self.files[quarter, what, 1] = edited(path, path.with_suffix(".changed.fits"), change)


def _reverse_a_vector(units):
    units[1].data["VECTOR_1"] += 0.3 * units[1].data["VECTOR_1"][::-1]


class History:
    """The model is `possible`: for each group, the versions or settings that each of its parts may have.

    A command adds its own to those before it starts, and leaves only its own if it ends.
    """

    def __init__(self, sky, folder, seed, monkeypatch):
        self.sky = sky
        self.folder = folder
        self.lake = folder / "lake"
        self.rng = random.Random(seed)
        self.monkeypatch = monkeypatch
        self.possible = {}
        for quarter in QUARTERS:
            self.possible[quarter, "raw"] = {star: {ABSENT} for star in STARS}
            self.possible[quarter, "cbv"] = {"cbv": {ABSENT}}
            self.possible |= {(quarter, name): {"settings": {ABSENT}} for name in NAMES}
        self.backups = []
        self.is_changed_by_hand = False
        self.told = []
        self.counts = Counter()

    def play(self, steps):
        self.ingest({(quarter, what): 0 for quarter in QUARTERS for what in (*STARS[quarter : 2 + quarter], "cbv")})
        self.correct("a", SETTINGS[0], QUARTERS)
        command = None
        for _ in range(steps):
            if self.rng.random() < 0.5:
                self.back_up()
            command = command if command and self.rng.random() < 0.4 else self.any_command()
            changes = self.rng.choice([10**6, self.rng.randrange(70)])
            with killing(self.monkeypatch, changes) as deaths, contextlib.suppress(Arc2LakeError):
                command()
            self.told += [f"killed at {deaths[0]}"] if deaths else []
            self.counts["kills"] += bool(deaths)
            command = command if deaths else None
            self.check_readers(self.rng.choice(NAMES))
        self.put_right()

    def any_command(self):
        rng = self.rng
        quarters = rng.choice([QUARTERS, *([one] for one in QUARTERS)])
        stars = {(quarter, star): rng.choice(VERSIONS) for quarter in quarters for star in rng.sample(STARS, 2)}
        vectors = {(quarter, "cbv"): rng.choice(VERSIONS) for quarter in quarters}
        name = rng.choice(NAMES)
        usual = rng.choice([one for one in SETTINGS if one in self.possible[quarters[0], name]["settings"]] or SETTINGS)
        other = rng.choice(SETTINGS)
        commands = {
            lambda: self.ingest(stars): 2,
            lambda: self.ingest(vectors): 1,
            lambda: self.correct(name, usual, quarters): 3,
            lambda: self.correct(name, other, quarters, overwrite=True): 1,
            self.restore: 2,
            self.lose_a_shard_and_repair: 1,
        }
        return rng.choices(list(commands), list(commands.values()))[0]

    @contextlib.contextmanager
    def changing(self, changes):
        for (group, part), value in changes.items():
            self.possible[group][part].add(value)
        yield
        for (group, part), value in changes.items():
            self.possible[group][part] = {value}

    def ingest(self, versions):
        self.told.append(f"ingest {versions}")
        sources = [
            shutil.copy(self.sky.files[quarter, what, version], self.folder / f"{quarter}-{what}.fits")
            for (quarter, what), version in versions.items()
        ]
        changes = {((at, "cbv" if what == "cbv" else "raw"), what): one for (at, what), one in versions.items()}
        with self.changing(changes):
            arc2lake.ingest(sources, self.lake, shard_size=2, **HERE)

    def correct(self, name, settings, quarters, overwrite=False):
        self.told.append(f"correct {name} in {quarters}, n_cbv={settings.n_cbv}, {overwrite=}")
        arguments = {"name": name, "settings": settings, "overwrite": overwrite, "select": Selection(quarters=quarters)}
        with self.changing({((quarter, name), "settings"): settings for quarter in quarters}):
            arc2lake.correct(self.lake, **arguments, **HERE)

    def lose_a_shard_and_repair(self):
        if shards := sorted(self.lake.glob("q*/?/flux/c/*/0")):
            (lost := self.rng.choice(shards)).unlink()
            self.told.append(f"lose {lost}")
        self.told.append("repair")
        arc2lake.verify(self.lake, repair=True, **HERE)
        self.is_changed_by_hand = False

    def back_up(self):
        quarter, name = group = self.rng.choice(list(self.possible))
        path = f"q{quarter:02d}/{name}"
        if arc2lake.status(self.lake)["groups"].get(path, {}).get("complete"):
            kept = shutil.copytree(self.lake / path, self.folder / f"backup{len(self.backups)}")
            self.backups.append((group, path, kept, copy.deepcopy(self.possible[group])))
            self.told.append(f"back up {path} as {kept.name}")

    def restore(self):
        if self.backups:
            group, path, kept, possible = self.rng.choice(self.backups)
            self.told.append(f"restore {path} from {kept.name}")
            shutil.rmtree(self.lake / path, ignore_errors=True)
            shutil.copytree(kept, self.lake / path)
            self.possible[group] = copy.deepcopy(possible)
            self.is_changed_by_hand = True
            self.counts["restores"] += 1

    def put_right(self):
        """Whatever has happened, the usual commands give a sound lake, which no reader refuses."""
        self.ingest({(quarter, what): self.rng.choice(VERSIONS) for quarter in QUARTERS for what in (*STARS, "cbv")})
        arc2lake.verify(self.lake, repair=True, **HERE)
        for name in NAMES:
            try:
                self.correct(name, SETTINGS[0], QUARTERS)
            except Arc2LakeError as error:
                assert "other settings" in str(error)
                self.correct(name, SETTINGS[0], QUARTERS, overwrite=True)
        assert arc2lake.verify(self.lake, **HERE) == []
        self.is_changed_by_hand = False
        before = self.counts.copy()
        self.check_readers(self.rng.choice(NAMES))
        assert set(self.counts - before) == {"answers"}

    def check_readers(self, name):
        lake = self.lake
        star = self.rng.choice(STARS)
        quarter = self.rng.choice(QUARTERS)
        table = self.folder / "metrics.parquet"

        def lone(place):
            return _by_quarter({star: arc2lake.open_star(place, star, name=name, normalize=False).load()})

        def mapped():
            found = arc2lake.map_stars(lake, lambda one: {"one": [one].pop}, name=name, normalize=False, **HERE)
            return _by_quarter({number: get() for number, get in found.get("one", pd.Series()).dropna().items()})

        def whole_quarter():
            found = arc2lake.open_quarter(lake, quarter, name=name).load()
            return {(quarter, int(one)): found[["flux", "sap_flux"]].sel(target=one) for one in found["target"].values}

        def metrics():
            found = arc2lake.open_metrics(lake, name=name)["cdpp"].sel(stage="arc2").to_series().dropna()
            return {place: {"cdpp": value} for place, value in found.items()}

        def exported():
            arc2lake.export(lake, metrics=table, name=name)
            return {(row.quarter, row.target): {"cdpp": row.cdpp_arc2} for row in pd.read_parquet(table).itertuples()}

        self.check(name, QUARTERS, [star], lambda: lone(lake))
        self.check(name, QUARTERS, STARS, mapped)
        self.check(name, [quarter], STARS, whole_quarter)
        self.check(name, QUARTERS, STARS, self.rng.choice([metrics, exported]))
        if not self.is_changed_by_hand:  # a web host is taken to hold what its root says
            with web_server(lake, starts=[], listings=False) as (url, _):
                self.check(name, QUARTERS, [star], lambda: lone(url))

    def check(self, name, quarters, stars, read):
        """What a reader gives is right, even if it warns. What it leaves out, it names."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                found = read()
            except Arc2LakeError:
                self.counts["refusals"] += 1
                return
        said = " ".join(str(one.message) for one in caught)
        for quarter, star in itertools.product(quarters, stars):
            versions = self.possible[quarter, "raw"][star]
            if (quarter, star) in found:
                ways = itertools.product(
                    [quarter], versions, self.possible[quarter, "cbv"]["cbv"], self.possible[quarter, name]["settings"]
                )
                answers = (self.sky.answers[way].sel(target=star, stage="arc2") for way in ways if ABSENT not in way)
                assert any(_agree(found[quarter, star], one) for one in answers), (read, quarter, star)
            elif ABSENT not in versions:
                assert f"Q{quarter}" in said or str(star) in said or "no results" in said, (read, quarter, star)
                self.counts["warnings"] += 1
        self.counts["answers"] += 1


def _by_quarter(stars):
    return {
        (int(quarter), number): part
        for number, star in stars.items()
        for quarter, part in star[["flux", "sap_flux"]].groupby("quarter")
    }


def _agree(found, answer):
    return all(np.array_equal(found[name], answer[name], equal_nan=True) for name in found)
