"""Correct MAST files one at a time, into copies with more columns: the work of `keplerjc` and `keplersc`."""

import gzip
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from types import SimpleNamespace

from arc2lake.archive import contents, writing
from arc2lake.archive.contents import CbvFile, LightCurve, Skipped
from arc2lake.archive.reading import Content, Rejected, read_sources, unwrapped
from arc2lake.archive.sources import Source, discover
from arc2lake.bridge.stars import overlay_by_table, star_of
from arc2lake.codes import REASONS, STAGES, UNCOVERED, Kind, Status, Suspicion
from arc2lake.errors import Arc2LakeError, BadFile, UsageError
from arc2lake.missions import Extent, Span
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.science.channel import channel_from, channel_over
from arc2lake.science.correction import Method
from arc2lake.science.numerics.bins import Bins
from arc2lake.science.stages.vectors import flux_for_each_k
from arc2lake.science.star import Channel, Star, per_hour
from arc2lake.settings import Selection, Settings
from arc2lake.storage import Location, save
from arc2lake.summary import Summary, set_aside

JUMP_COLUMN = "JCR_FLUX"
MOST_CHANNELS_KEPT = 256  # a month of short cadence takes up to 6 MB
_CBV_NAMES = r"CBV(_|\d+)FLUX|CBV_(NB|NMAX|WTS)|(SAP|PDC|JCR|CBV)_(CDPP|RAN|SIG)|NOISROSE|SUSP(ECT|WHY)"
Work = Callable[[Source, LightCurve, bytes], bytes | Skipped]


@dataclass(frozen=True)
class FileJob:
    path: str
    savedir: str | None  # None: in place
    selection: Selection
    log: Callable[[str], None]

    def destination(self, source: Source) -> Path:
        return Path(source.url) if self.savedir is None else Path(self.savedir, Path(source.url).name)


def correct_jumps(job: FileJob, settings: Settings, skip_searched: bool) -> Summary:
    def work(source: Source, curve: LightCurve, file: bytes) -> bytes | Skipped:
        method = Method(settings.for_product(curve.span.product))
        star = _star(curve)
        destination = job.destination(source)
        copies = [file, unwrapped(destination.read_bytes())] if skip_searched and destination.exists() else [file]
        if skip_searched and any(contents.has_column(copy, JUMP_COLUMN) for copy in copies):
            return Skipped("already searched")
        result = _checked(method.correct(star, None))
        events = [event for event in result.events if event.kind != Kind.FALSE_ALARM]
        cards = {
            "JLOCS": ([star.first_cadence + event.at for event in events], "cadences of discontinuities"),
            "JAMPS": ([float(f"{event.shape.height:.6g}") for event in events], "their heights"),
            "JTYPES": ([event.kind.name.lower() for event in events], "their classes"),
            "JCORR": ([event.corrected for event in events], "whether each was removed"),
        }
        return writing.extended(file, curve.span, {JUMP_COLUMN: result.jump_flux}, cards, _CBV_NAMES)

    return _each_file(job, work)


def correct_systematics(job: FileJob, cbv_path: str, most: int, input_type: str | None) -> Summary:
    """`input_type` None takes the jump-corrected flux where a file has it."""
    cbv_sources = discover([cbv_path], {})

    @cache
    def cbv_files(span: Span) -> list[CbvFile]:
        likely = [source for source in cbv_sources if f"-{span.node}-" in source.name] or cbv_sources
        found = [one for _, _, one in read_sources(likely, {}) if isinstance(one, CbvFile) and one.span == span]
        return sorted(found, key=lambda one: -one.data_release)

    @lru_cache(maxsize=MOST_CHANNELS_KEPT)
    def channel_of(own: Span, extent: Extent, number: int, release: int) -> Channel | None:
        """Spans are equal whatever their extents, so the cache needs that too."""
        span = own.product.vector_span(own)
        having = [one for one in cbv_files(span) if number in one.channels]
        if not having:
            name = span.product.archive.cbv_name(span)
            raise BadFile(f"{cbv_path} has no CBVs for channel {number} in {span}; they are in {name}")
        best = next((one for one in having if one.data_release == release), having[0])
        if best.data_release != release:
            warnings.warn(
                f"{span}: CBVs of data release {best.data_release} are used on light curves of release {release}",
                stacklevel=2,
            )
        bins = Bins.of(extent.first, extent.size, per_hour(own.cadence_days))
        if own == span:
            return channel_from(best.channels[number], most, bins)
        return channel_over(overlay_by_table(own, span), best.channels[number], most, bins, None)

    def work(source: Source, curve: LightCurve, file: bytes) -> bytes:
        method = Method(Settings(jumps=False, max_cbvs=most).for_product(curve.span.product))
        measuring = Method(Settings(jumps=False, detrend=False).for_product(curve.span.product))
        sap = _star(curve)
        channel = channel_of(curve.span, curve.span.extent, curve.channel, curve.data_release)
        jump_flux = contents.extra_column(file, curve.span, JUMP_COLUMN)
        if jump_flux is None and input_type == "JCR":
            raise BadFile(f"it has no {JUMP_COLUMN} column: run keplerjc first, or use --input_type SAP")
        jumped = sap if jump_flux is None else sap._replace(flux=jump_flux)
        star = sap if input_type == "SAP" else jumped
        result = _checked(method.correct(star, channel))
        if result.n_uncovered:
            job.log(f"{source.name}: {UNCOVERED} ({result.n_uncovered:,})")
        for reason in (reasons := Suspicion(int(result.suspect_reasons))):
            job.log(f"{source.name} is suspect: {REASONS[reason]}; try `arc2lake run --prior ensemble`")
        for stage, one in (("sap", sap), ("jump", jumped)):
            measured = measuring.correct(one, None)
            for metric in ("sigma", "range", "cdpp"):
                getattr(result, metric)[STAGES.index(stage)] = getattr(measured, metric)[0]
        curves = flux_for_each_k(method, method.before("vectors", method.prepared(star, channel)), result.weights_by_k)
        columns = {
            "CBV_FLUX": curves[result.n_cbv - 1],
            **{f"CBV{k}FLUX": flux for k, flux in enumerate(curves, start=1)},
        }
        cards = {
            "CBV_NB": (int(result.n_cbv), "number of basis vectors removed"),
            "CBV_NMAX": (len(curves), "most that were tried"),
            "CBV_WTS": (result.weights[: result.n_cbv].tolist(), "their weights"),
        }
        metric_cards = writing.metric_cards(result.sigma, result.range, result.cdpp, bool(result.noise_rose))
        return writing.extended(
            file, curve.span, columns, cards | metric_cards | writing.suspect_cards(reasons), _CBV_NAMES
        )

    return _each_file(job, work)


def _star(curve: LightCurve) -> Star:
    return star_of(curve.span, curve, {name: curve.arrays[name].copy() for name in curve.span.product.reader.columns})


def _checked(result: SimpleNamespace) -> SimpleNamespace:
    if result.status != Status.OK:
        raise BadFile(f"it cannot be corrected: {Status(result.status).name.lower()}")
    return result


def _own_share(sources: list[Source]) -> list[Source]:
    """Under mpirun, each rank takes its own files."""
    for prefix in ("OMPI_COMM_WORLD", "PMI"):
        if f"{prefix}_SIZE" in os.environ:
            return sources[int(os.environ[f"{prefix}_RANK"]) :: int(os.environ[f"{prefix}_SIZE"])]
    return sources


def _each_file(job: FileJob, work: Work) -> Summary:
    if not Location.of(job.path).is_local:
        raise UsageError("this command takes local files; `arc2lake run` reads URLs")
    sources = discover([job.path], {})
    if job.savedir is not None:  # copies made by an earlier pass into a folder below the input are not input
        below = Path(job.savedir).resolve()
        sources = [source for source in sources if Path(source.url).parent.resolve() != below] or sources
        if any(job.destination(source).resolve() == Path(source.url).resolve() for source in sources):
            raise UsageError(f"the copies would replace the files in {below}: give another --savedir, or --inplace")
    summary = Summary(job.savedir or job.path)
    taken = set[Path]()
    for source, member, content in read_sources(_own_share(sources), {}):
        try:
            skipped = Skipped("file in a tarball") if member else _one_file(job, source, content, work, taken)
        except BadFile as error:
            summary.rejected[source.name] = str(error)
            job.log(f"{source.name}: {error}")
            continue
        summary.skipped.update(skipped or ())
        summary.corrected += not skipped
    if not summary.corrected and not summary.skipped["already searched"] and _own_share(sources) == sources:
        raise Arc2LakeError(f"no light curve of {job.path} could be corrected\n{describe(summary)}")
    return summary


def _one_file(job: FileJob, source: Source, content: Content, work: Work, taken: set[Path]) -> Skipped | None:
    if isinstance(content, Rejected):
        raise BadFile(content.cause)
    if not isinstance(content, LightCurve):
        return content if isinstance(content, Skipped) else Skipped("CBV file")
    if content.span.product.mission != KEPLER_LONG.mission:
        return Skipped(content.span.product.mission)
    if not job.selection.has_star(content.span, content.channel, content.target):
        return Skipped("not selected")
    if (destination := job.destination(source)) in taken:
        raise BadFile(f"another file has already been written as {destination}")
    content = content._replace(span=content.span.over(content.extent))  # a month is corrected alone
    file = unwrapped(original := Path(source.url).read_bytes())
    if isinstance(made := work(source, content, file), Skipped):
        return made
    save(destination, made if file is original else gzip.compress(made))
    taken.add(destination)
    job.log(f"{source.name}: wrote {destination}")
    return None


def describe(summary: Summary) -> str:
    return "\n".join([f"Files written: {summary.corrected:,}", *set_aside(summary.skipped, {}, summary.rejected)])
