"""The groups of flags that commands share, and the arguments that they stand for.

Each function below takes its flags out of the dictionary that click passes to a command.
"""

import json
import os
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import click

from arc2lake.arguments import STAR_PREFIX, targets_of
from arc2lake.errors import UsageError
from arc2lake.settings import DEFAULT_NAME, CadenceRange, Ephemerides, Selection, Settings

F = TypeVar("F", bound=Callable[..., Any])
Flags = dict[str, Any]
DERIVE = "derive"
NO_CBVS = "none"
_NUMBERS = re.compile(r"\d+(-\d+)?([,\s]+\d+(-\d+)?)*,?")
_NAMED_STAR = rf"{STAR_PREFIX}[ _-]?\d+"
_NAMED_STARS = re.compile(rf"({_NAMED_STAR}[,\s]*)+")


def together(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    def apply(command: F) -> F:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _many(flag: str, metavar: str, text: str) -> Callable[[Any], Any]:
    return click.option(flag, multiple=True, metavar=metavar, help=text)


name = click.option("--name", default=DEFAULT_NAME, show_default=True, help="The run's name.")
lake_options = _many("--lake-option", "KEY=VALUE", "An fsspec option for the lake, such as profile=mine.")
source_options = _many("--source-option", "KEY=VALUE", "An fsspec option for the sources, such as anon=true.")
quarters = _many("--quarters", "LIST", "Kepler quarters, such as 9 or 1,3,5-8.")
sectors = _many("--sectors", "LIST", "TESS sectors, such as 1-3,27.")
campaigns = _many("--campaigns", "LIST", "K2 campaigns, such as 5,11. A split one's halves are 111 and 112.")
exptime = click.option(
    "--exptime",
    type=int,
    metavar="SECONDS",
    help="The cadence length: one of TESS's, or 60 for Kepler's short cadence.",
)
author = click.option("--author", metavar="SPOC|QLP", help="The pipeline that made TESS's light curves.")
targets = _many("--targets", "LIST|FILE", "KIC, TIC or EPIC numbers, or a file of them. 'TIC 123' is TESS's alone.")
detector = together(
    _many("--modules", "LIST", "CCD modules, 2 to 24."),
    _many("--outputs", "LIST", "Module outputs, 1 to 4."),
    _many("--modouts", "PAIRS", "Module and output pairs, such as '2,1;7,3'."),
)
selecting = together(
    quarters,
    sectors,
    campaigns,
    _many("--exptimes", "LIST", "Cadence lengths in seconds. TESS: 20, 120, 200, 600 or 1800. Kepler: 60 or 1765."),
    _many("--authors", "LIST", "The pipelines that made TESS's light curves: SPOC (with TESS-SPOC), QLP, or both."),
    _many("--channels", "LIST", "CCD channels: 1 to 84 for Kepler and K2, and 1 to 16 for TESS."),
    detector,
    _many("--cameras", "LIST", "TESS's cameras, 1 to 4."),
    _many("--ccds", "LIST", "The CCDs of each camera, 1 to 4."),
    targets,
)
reading = together(
    click.argument("sources", nargs=-1, required=True),
    click.option("--lake", required=True, help="The lake's path or URL."),
    click.option("--shard-size", type=int, help="Stars in a new shard.  [default: 256; fewer at short cadences]"),
    click.option("--relist", is_flag=True, help="List 'mast' again, and replace the listing that the lake has kept."),
    source_options,
)
science = together(
    name,
    click.option("--no-jumps", is_flag=True, help="Leave out the jump correction."),
    click.option("--no-detrend", is_flag=True, help="Correct jumps alone; needs no CBVs."),
    click.option("--no-pointing", is_flag=True, help="Leave TESS's jitter and K2's roll in."),
    click.option("--max-cbvs", type=int, help="Try K = 1 to this.  [default: 8; TESS: 16]"),
    click.option("--n-cbv", type=int, help="Use this K for every star."),
    click.option(
        "--prior", type=click.Choice(["paper", "ensemble"]), help="On the weights.  [default: ensemble; Kepler: paper]"
    ),
    click.option(
        "--quality-mask",
        metavar="NAME|BITS",
        help="none, default, hard, hardest, or bits to leave out of fits.  [default: none; K2: default; TESS: 62143]",
    ),
    _many("--ephemerides", "TABLE", "Signals to protect: target, epoch, period, duration."),
    _many("--exclude-cadences", "RANGES|TABLE", "Cadences to leave out of fits, such as 35000-35100."),
    click.option("--overwrite", is_flag=True, help="Discard the run's earlier results."),
)
computing = together(
    click.option("--workers", type=click.IntRange(min=1), help="Size of the local cluster.  [default: one a core]"),
    click.option("--scheduler", metavar="ADDRESS", help="Use a running Dask scheduler."),
    click.option("--scheduler-file", metavar="FILE", help="The same, by its scheduler file."),
    click.option("--no-progress", is_flag=True, help="Show no progress bars."),
)


def _ranges(flag: str, text: str) -> list[tuple[int, int]]:
    if not _NUMBERS.fullmatch(text.strip()):
        raise UsageError(f"{flag} takes numbers and ranges, such as 1,3,5-8, not {text!r}")
    pairs = [(int(first), int(last or first)) for first, last in re.findall(r"(\d+)(?:-(\d+))?", text)]
    if any(not 0 <= last - first < 20_000_000 for first, last in pairs):
        raise UsageError(f"{flag} {text} has a range that is backwards or too long")
    return pairs


def numbers(flags: Flags, what: str) -> list[Any] | None:
    found: list[Any] = []
    for text in (texts := flags.pop(what, ())):
        if what == "targets" and _NAMED_STARS.fullmatch(text.strip()) and not os.path.exists(text):
            found += targets_of(re.findall(_NAMED_STAR, text))
        elif what == "targets" and (os.path.exists(text) or not _NUMBERS.fullmatch(text.strip())):
            from arc2lake.archive.tables import read_targets

            found.extend(read_targets(text))
        else:
            found.extend(number for first, last in _ranges(f"--{what}", text) for number in range(first, last + 1))
    return found if texts else None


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
    given = {key: flags.pop(key) for key in ("max_cbvs", "n_cbv", "prior", "quality_mask")}
    return Settings(
        jumps=not flags.pop("no_jumps"),
        detrend=not flags.pop("no_detrend"),
        cbvs=NO_CBVS not in cbv,
        pointing=not flags.pop("no_pointing"),
        derive_cbvs=DERIVE in cbv,
        ephemerides=sum(map(ephemerides.read_ephemerides, flags.pop("ephemerides")), Ephemerides()),
        exclude=exclude,
        **{key: value for key, value in given.items() if value is not None},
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
