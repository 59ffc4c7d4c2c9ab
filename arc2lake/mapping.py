"""`map_stars`: a function of every star, on a cluster."""

import math
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np
import pandas as pd
import xarray as xr

from arc2lake.analysis import stitching
from arc2lake.analysis.choosing import Numbers
from arc2lake.analysis.finding import Finder, Located
from arc2lake.analysis.stars import read
from arc2lake.arguments import Target
from arc2lake.codes import Status
from arc2lake.errors import Arc2LakeError, StorageError, UsageError, listing, number_of
from arc2lake.lake.contents import Contents
from arc2lake.lake.groups import RAW
from arc2lake.lake.index.curves import Source, StarInSource
from arc2lake.lake.index.entries import CORRECTED
from arc2lake.lake.store import Lake
from arc2lake.missions import product_called
from arc2lake.pipeline.cluster import Cluster
from arc2lake.schema import CHUNK_STARS
from arc2lake.settings import DEFAULT_NAME
from arc2lake.storage import Options, PathLike

if TYPE_CHECKING:
    from distributed import Client

Function = Callable[[xr.Dataset], Mapping[str, Any]]
Outcome = dict[str, Any] | str  # what the function gave for a star, or why it gave nothing

CURVES_PLANNED_AT_ONCE = 500_000  # which bounds the memory of the calling process
# A chunk at the border of two tasks is read by both. So a task takes several chunks of each span, and more if there
# would still be tasks for a large cluster.
FEWEST_CHUNKS = 4
MOST_CHUNKS = 16
PLENTY_OF_TASKS = 256
LARGEST_EXACT_IN_A_FLOAT = 2**53


@dataclass(frozen=True)
class Task:
    """Some stars' entries, as arrays so that they are quick to send."""

    function: Function = field(repr=False)
    normalize: bool
    joined: bool
    travels: bool  # whether its outcomes may have to pass between processes
    sources: list[Source]
    entries: np.ndarray  # star after star
    nth_source: np.ndarray  # of each entry

    @classmethod
    def of(cls, stars: list[Located], function: Function, normalize: bool, joined: bool, travels: bool) -> "Task":
        parts = [part for star in stars for part in star.parts]
        sources = {source: number for number, source in enumerate(dict.fromkeys(part.source for part in parts))}
        entries = np.array([part.entry for part in parts], CORRECTED)
        nth_source = np.array([sources[part.source] for part in parts])
        return cls(function, normalize, joined, travels, list(sources), entries, nth_source)

    def size(self) -> int:
        return np.unique(self.entries["target"]).size

    def stars(self) -> dict[int, list[StarInSource]]:
        found: dict[int, list[StarInSource]] = {}
        for entry, number in zip(self.entries, self.nth_source.tolist(), strict=True):
            found.setdefault(int(entry["target"]), []).append(StarInSource(self.sources[number], entry))
        return found


def map_stars(
    lake: PathLike,
    function: Function,
    *,
    targets: Collection[int | str] | None = None,
    name: str = DEFAULT_NAME,
    quarters: Numbers = None,
    sectors: Numbers = None,
    campaigns: Numbers = None,
    exptime: int | None = None,
    author: str | None = None,
    mission: str | None = None,
    normalize: bool = True,
    joined: bool = False,
    client: "Client | None" = None,
    workers: int | None = None,
    progress: bool = True,
    storage_options: Options | None = None,
) -> pd.DataFrame:
    """Call your function on every star of a run, in parallel, and collect the results in a table.

    If the function raises an error for a star, or the star cannot be read, its row is NaN and you get a warning. In a
    script, put the call under `if __name__ == "__main__":`.

    Args:
        lake: The path or URL of the lake.
        function: A function of one star. It takes the Dataset that `open_star` gives, already in memory, and returns a
            dictionary of numbers. A Quantity loses its unit.
        targets: Use only these stars. By default it is all but those that the run's selection left out.
        name: The name of the run. A lake can hold several runs, each with its own settings.
        quarters: Kepler quarters to read, such as `[5, 6]`. By default all are read.
        sectors: TESS sectors to read. By default all are read.
        campaigns: K2 campaigns to read. By default all are read.
        exptime: The cadence length in seconds. By default each TESS sector gives 120 s if it has that, and otherwise
            its shortest. Kepler gives its short cadence if this is 60, or if the star has no long cadence.
        author: The pipeline: "Kepler", "K2", "SPOC", which includes TESS-SPOC, "QLP", or "pixels" for the curves that
            arc2lake measured. By default it is the first of these that is there.
        mission: Use only the stars of "Kepler", "TESS" or "K2".
        normalize: Whether to divide each quarter, sector or campaign by its own median. That removes whatever is slower
            than one of them, and can make false periods. If false, fluxes stay in electrons per second.
        joined: Whether to join the quarters, sectors or campaigns with one fit, which keeps the star's slow changes.
            `normalize` then divides the corrected flux and its errors by one median, that of the whole curve.
        client: A Dask client whose cluster does the work. By default the current client is used. If there is none, a
            local cluster is started when the work is large enough to need one.
        workers: The largest number of worker processes for a local cluster. With 1, the function runs in your own
            process, where a debugger can follow it.
        progress: Whether to show progress bars on stderr.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.

    Returns:
        A pandas DataFrame that is indexed by star number, with a column for each number that the function returns. If
        any star failed, the column `error` gives the cause, and integers that are too large for a float, such as Gaia's
        numbers, have the type `Int64`. If the run has several missions, the column `catalog` says whose number each is.

    Example:
        >>> def scatter(star):
        ...     return {"scatter": star["flux"].std()}
        >>> arc2lake.map_stars("demo.zarr", scatter, workers=1).shape
        (240, 1)
    """
    if not callable(function):
        raise UsageError(f"map_stars needs a function of one star, not {function!r:.80}")
    is_here = workers == 1
    if not is_here:
        _refuse_if_unpicklable(function)
    held = Contents(Lake.open(lake, storage_options))
    finder = Finder.of(
        held, name, quarters=quarters, sectors=sectors, campaigns=campaigns, exptime=exptime, author=author
    )
    if mission is not None:
        finder = finder.of_mission(product_called(mission))
    named = None if targets is None else finder.among(targets)
    outcomes: dict[int, Outcome] = {}
    catalogs: dict[int, tuple[str, ...]] = {}
    cautioned: dict[int, str] = {}
    with Cluster(client, workers, progress) as cluster:
        cluster.check_reachable([held.lake.root.url])
        for label, some in _rounds(finder, named):
            stars = [star for star in finder.locate(some) if named or _was_selected(star)]
            catalogs |= {star.number: star.catalogs for star in stars}
            outcomes |= {star.number: star.refusal for star in stars if star.refusal}
            firsts = ((one.number, next(stitching.cautions(one, normalize, joined), "")) for one in stars)
            cautioned |= {number: text for number, text in firsts if text}
            shares = _split([one for one in stars if one.parts])
            tasks = [Task.of(share, function, normalize, joined, not is_here) for share in shares]
            del stars, shares
            for _, (theirs, cautions) in cluster.map(label, map_task, tasks, "stars", Task.size, is_small_job=is_here):
                outcomes |= {number: _unpacked(outcome) for number, outcome in theirs.items()}
                cautioned |= cautions
    if absent := [
        one for one in named or () if one.number not in catalogs or one.catalog not in ("", *catalogs[one.number])
    ]:
        if not outcomes:
            raise finder.absence_error(absent)
        warnings.warn(finder.absence(absent), stacklevel=2)
    if cautioned:
        count = number_of(len(cautioned), "star")
        warnings.warn(f"open_star has warnings for {count}, such as: {next(iter(cautioned.values()))}", stacklevel=2)
    table = _as_table(outcomes)
    if len({span.catalog for span in finder.spans}) > 1:
        table[_unused_name(table, "catalog")] = [" or ".join(catalogs[number]) for number in table.index]
    return table


def _refuse_if_unpicklable(function: Function) -> None:
    """Also for a few stars, which need no workers, so that a trial shows it."""
    try:
        cloudpickle.dumps(function)
    except Exception as error:
        raise UsageError(
            f"the function cannot be sent to the workers ({error}). Open files and locks inside it, or pass workers=1."
        ) from None


def _rounds(finder: Finder, named: Collection[Target] | None) -> Iterator[tuple[str, list[Target]]]:
    """The stars in order of number, a part of a large lake at a time."""
    numbers = finder.numbers(finder.spans) if named is None else np.unique([one.number for one in named])
    curves = sum(one.get("stars", 0) for one in finder.held.of(RAW, finder.spans).values())
    count = max(1, math.ceil(min(curves, numbers.size * len(finder.spans)) / CURVES_PLANNED_AT_ONCE))
    for done, some in enumerate(np.array_split(numbers, count)):
        own = set(some.tolist())
        label = f"map {done + 1}/{count}" if count > 1 else "map"
        yield label, list(map(Target, own)) if named is None else [one for one in named if one.number in own]


def _was_selected(star: Located) -> bool:
    return bool(star.refusal) or any(part.entry["status"] != Status.NOT_SELECTED for part in star.parts)


def _split(stars: list[Located]) -> list[list[Located]]:
    """Into tasks. The order of numbers is that of the rows in every span, unless they came from several ingests."""
    if not stars:
        return []
    spans = {part.source for star in stars for part in star.parts}
    chunks = sum(len(star.parts) for star in stars) / CHUNK_STARS / len(spans)  # that an average span has
    count = max(min(chunks / FEWEST_CHUNKS, PLENTY_OF_TASKS), chunks / MOST_CHUNKS, 1)
    size = CHUNK_STARS * math.ceil(len(stars) / count / CHUNK_STARS)
    by_row = sorted(stars, key=lambda star: (star.parts[0].source.run.span.node, int(star.parts[0].entry["row"])))
    ways = [[order[start : start + size] for start in range(0, len(order), size)] for order in (stars, by_row)]
    return min(ways, key=lambda tasks: sum(map(_chunks_read, tasks)))


def _chunks_read(stars: list[Located]) -> int:
    return len({(source, int(entry["row"]) // source.chunk_stars) for star in stars for source, entry in star.parts})


def map_task(task: Task) -> tuple[Mapping[int, Outcome | bytes], dict[int, str]]:
    """By star: its outcome, and the first warning that reading it gave."""
    outcomes: dict[int, Outcome] = {}
    cautioned: dict[int, str] = {}
    stars = task.stars()

    def call_on(numbers: list[int]) -> None:
        found = read([stars[number] for number in numbers], task.normalize, task.joined)
        for number, (star, cautions) in zip(numbers, found, strict=True):
            outcomes[number] = _call(task.function, star)
            cautioned.update((number, text) for text in cautions[:1])

    try:
        call_on(list(stars))
    except StorageError:
        raise
    except Arc2LakeError:  # damage, or a change, which may spare most of the others
        for number in stars.keys() - outcomes.keys():
            try:
                call_on([number])
            except StorageError:
                raise
            except Arc2LakeError as error:
                outcomes[number] = str(error)
    return {number: _packed(outcome) for number, outcome in outcomes.items()} if task.travels else outcomes, cautioned


def _packed(outcome: Outcome) -> Outcome | bytes:
    """Each star's is pickled alone, so that one which cannot be costs no other."""
    try:
        return bytes(cloudpickle.dumps(outcome))
    except Exception as error:
        return f"its result cannot be sent back from a worker ({type(error).__name__}: {error})"


def _unpacked(outcome: Outcome | bytes) -> Outcome:
    try:
        return cloudpickle.loads(outcome) if isinstance(outcome, bytes) else outcome
    except Exception as error:
        return f"its result cannot be read back from a worker ({type(error).__name__}: {error})"


def _call(function: Function, star: xr.Dataset) -> Outcome:
    try:
        result = function(star)
        if not isinstance(result, Mapping | pd.Series):
            raise TypeError(f"the function must return a dict, not {type(result).__name__}")
        return {key: _plain(key, value) for key, value in result.items()}
    except Exception as error:
        return str(error) if isinstance(error, Arc2LakeError) else f"{type(error).__name__}: {error}"


def _plain(key: object, value: Any) -> Any:
    """A number from a DataArray, a Quantity or a NumPy array that holds just one. What is masked is NaN."""
    if value is None or isinstance(value, int | float | str):
        return value
    if np.size(value) != 1:
        raise TypeError(f"{key!r} must be one number, but has the shape {np.shape(value)}")
    if not isinstance(value, pd.Series | pd.DataFrame) and np.any(getattr(value, "mask", False)):
        return math.nan
    array = np.asarray(value).ravel()
    return array[0] if array.dtype.kind in "mM" else array.item()  # which would make a count of nanoseconds


def _unused_name(table: pd.DataFrame, name: str) -> str:
    """The function may have given a column of that name."""
    return _unused_name(table, f"_{name}") if name in table else name


def _without_rounding(values: list[Any]) -> Any:
    """A column with gaps. It is of pandas' nullable integers if those can hold it."""
    present = np.array([value for value in values if not pd.isna(value)], object)
    for kind in ("Int64", "UInt64") if all(isinstance(value, int) for value in present) else ():
        if np.iinfo(kind.lower()).min <= present.min() and present.max() <= np.iinfo(kind.lower()).max:
            return pd.array([None if pd.isna(value) else value for value in values], kind)
    return np.array([math.nan if value is None else value for value in values], object)


def _as_table(outcomes: dict[int, Outcome]) -> pd.DataFrame:
    numbers = sorted(outcomes)
    rows = [outcome if isinstance(outcome := outcomes[number], dict) else {} for number in numbers]
    table = pd.DataFrame(rows, index=pd.Index(numbers, dtype="int64", name="target"))
    for name in table.select_dtypes("float"):
        values = [row.get(name) for row in rows]
        if any(isinstance(value, int) and abs(value) > LARGEST_EXACT_IN_A_FLOAT for value in values):
            table[name] = _without_rounding(values)
    if failed := {number: cause for number in numbers if isinstance(cause := outcomes[number], str)}:
        column = _unused_name(table, "error")
        table[column] = pd.Series(failed)
        first = next(iter(failed))
        warnings.warn(
            f"no result for {number_of(len(failed), 'star')} of {len(table):,}: {listing(failed)}. "
            f"The column {column!r} gives each cause. For {first} it is: {failed[first]}",
            stacklevel=3,
        )
    return table
