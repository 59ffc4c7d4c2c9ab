"""The arguments that the shared flags stand for.

Each function below takes its flags out of the dictionary that click passes to a command.
"""

import json
import math
import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from arc2lake.arguments import PLANET, STAR_PREFIX, targets_of
from arc2lake.errors import Arc2LakeError, UsageError
from arc2lake.settings import CadenceRange, Ephemerides, Selection, Settings

Flags = dict[str, Any]
DERIVE = "derive"
NO_CBVS = "none"
LONGEST_RANGE = 10_000  # of sectors, channels and the like
_NUMBERS = re.compile(r"\d+(-\d+)?([,\s]+\d+(-\d+)?)*,?")
_NAMED_STAR = rf"{STAR_PREFIX}[ _-]?\d+(?!\d){PLANET}|\d{{5,}}(?!\d)(?:\.\d\d)?"
_NAMED_STARS = re.compile(rf"((?:{_NAMED_STAR})[,\s]*)+")


def _ranges(flag: str, text: str, longest: float = math.inf) -> list[tuple[int, int]]:
    if not _NUMBERS.fullmatch(text.strip()):
        raise UsageError(f"{flag} takes numbers and ranges, such as 1,3,5-8, not {text!r}")
    pairs = [(int(first), int(last or first)) for first, last in re.findall(r"(\d+)(?:-(\d+))?", text)]
    if any(not 0 <= last - first < longest for first, last in pairs):
        raise UsageError(f"{flag} {text} has a range that is backwards or too long")
    return pairs


def numbers(flags: Flags, what: str) -> Collection[Any] | None:
    """A dictionary, with their positions, if any targets were listed with those."""
    found: list[Any] = []
    positions: dict[Any, tuple[float, float]] = {}
    for text in (texts := flags.pop(what, ())):
        if what == "targets" and _NAMED_STARS.fullmatch(text.strip()) and not os.path.exists(text):
            found += targets_of(re.findall(_NAMED_STAR, text))
        elif what == "targets" and (os.path.exists(text) or not _NUMBERS.fullmatch(text.strip())):
            from arc2lake.archive.tables import read_targets_and_positions
            from arc2lake.storage import Location

            file = Location.of(text)
            if file.is_local and not os.path.lexists(file.url):
                raise Arc2LakeError(
                    f"--targets {text}: no such file, and it is not a list of star numbers. "
                    "Write a star as 38846515 or TIC38846515. Names of stars are not looked up."
                )
            listed, placed = read_targets_and_positions(text)
            found += listed
            positions |= placed
        elif what == "targets":
            found += [range(first, last + 1) if last > first else first for first, last in _ranges("--targets", text)]
        else:
            pairs = _ranges(f"--{what}", text, LONGEST_RANGE)
            found.extend(number for first, last in pairs for number in range(first, last + 1))
    return dict.fromkeys(found) | positions if positions else found if texts else None


def selection(flags: Flags) -> Selection:
    pairs = [pair for text in flags.pop("modouts", ()) for pair in text.split(";") if pair.strip()]
    matches = [re.fullmatch(r"\s*(\d+)\s*[,.]\s*(\d+)\s*", pair) for pair in pairs]
    if not all(matches):
        raise UsageError(f"--modouts takes pairs such as '2,1;7,3', not {';'.join(pairs)!r}")
    modouts = [(int(match[1]), int(match[2])) for match in matches if match] or None
    authors = [word for text in flags.pop("authors", ()) for word in text.replace(",", " ").split()] or None
    lists: Flags = {name: numbers(flags, name) for name in Selection.filter_names()}
    lists |= {"modouts": modouts, "authors": authors}
    return Selection(**lists)


def settings(flags: Flags, cbv: Collection[str]) -> Settings:
    from arc2lake.archive import ephemerides, tables

    if NO_CBVS in cbv and len(set(cbv)) > 1:
        raise UsageError("--cbv none cannot go with other CBVs")
    exclude: list[CadenceRange] = []
    for text in flags.pop("exclude_cadences"):
        if _NUMBERS.fullmatch(text.strip()):
            exclude += [CadenceRange(*pair) for pair in _ranges("--exclude-cadences", text)]
        else:
            exclude += tables.read_cadence_ranges(text)
    return Settings(
        jumps=not flags.pop("no_jumps"),
        detrend=not flags.pop("no_detrend"),
        cbvs=NO_CBVS not in cbv,
        pointing=not flags.pop("no_pointing"),
        keep_flagged=flags.pop("keep_flagged"),
        derive_cbvs=DERIVE in cbv,
        ephemerides=sum(map(ephemerides.read_ephemerides, flags.pop("ephemerides")), Ephemerides()),
        exclude=exclude,
        **{key: flags.pop(key) for key in ("max_cbvs", "n_cbv", "prior", "quality_mask")},
    )


def storage(flags: Flags) -> Flags:
    """`storage_options` and `source_options`, for a command that has their flags."""
    names = {"lake_option": "storage_options", "source_option": "source_options"}
    return {argument: dict(map(_option, flags.pop(flag))) for flag, argument in names.items() if flag in flags}


def _option(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise UsageError("a storage option is written KEY=VALUE")
    if value.lower() in ("true", "false"):
        return key, value.lower() == "true"
    try:
        return key, value if key in ("key", "secret", "token", "password", "profile") else json.loads(value)
    except ValueError:
        return key, value


@contextmanager
def compute(flags: Flags) -> Iterator[Flags]:
    """`client`, `workers` and `progress`."""
    address = flags.pop("scheduler")
    file = flags.pop("scheduler_file")
    workers = flags.pop("workers")
    if sum(given is not None for given in (address, file, workers)) > 1:
        raise UsageError("give only one of --workers, --scheduler and --scheduler-file")
    arguments = {"client": None, "workers": workers, "progress": not flags.pop("no_progress")}
    if address is None and file is None:
        yield arguments
        return
    from arc2lake.pipeline.dispatch import connect

    with connect(address, file) as client:
        yield arguments | {"client": client}
