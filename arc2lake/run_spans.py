"""The spans in which a reader finds a run, and whether it can be read in them."""

import logging
import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace

from arc2lake.errors import Arc2LakeError, listing
from arc2lake.lake.contents import Contents
from arc2lake.lake.documents import Attributes
from arc2lake.lake.freshness import is_outdated, unfinished_error
from arc2lake.lake.groups import RAW, Group, is_run
from arc2lake.lake.ledger import agreement
from arc2lake.lake.ledger.runs import runs_of
from arc2lake.missions import PRODUCTS, Product, Span, rank
from arc2lake.settings import Selection

log = logging.getLogger("arc2lake")
Chosen = tuple[list[Span], list[str]]  # the spans, and what to tell the user of those left out


def begun(held: Contents, name: str, selection: Selection, *, with_unasked: bool = False) -> list[Group]:
    """A run's groups in the selected spans. Every span that the selection names must be among them.

    Kepler's short cadence is left out beside long cadence, unless it is asked for, so that adding it changes no answer.
    """
    lake = held.lake
    selected = [span for span in held.spans if is_run(str(name)) and selection.has_quarter(span)]
    found = list(held.of(name, selected))
    unasked = [] if with_unasked else _unasked(found, selection)
    wanted = [Group(lake, span, name) for span in found if span not in unasked]
    advice = f" To get {listing(unasked, 18)}, ask for an exptime of {unasked[0].exptime}." if unasked else ""
    if not wanted or any(lacking([group.span for group in wanted], selection, product) for product in PRODUCTS):
        raise Arc2LakeError(_what_is_there(held, name, selection, advice))
    if advice:
        log.info(advice.lstrip())
    return wanted


def uncorrected(held: Contents, name: str, selection: Selection, *, with_unasked: bool = False) -> list[Span]:
    """The selected spans that have light curves, and in which the run has not been begun."""
    spans = list(held.of(RAW, filter(selection.has_quarter, held.spans)))
    unasked = [] if with_unasked else _unasked(spans, selection)
    found = held.of(name, spans)
    return [span for span in spans if span not in found and span not in unasked]


def lack_of_results(held: Contents, name: str, spans: Collection[Span]) -> str:
    return (
        f"the run {name!r} of {held.lake.root} has no results for the light curves of {listing(spans, 18)}. "
        "Correct those too, or ask for only the others."
    )


def lacking(spans: Collection[Span], selection: Selection, product: Product) -> list[int]:
    """The quarters, sectors or campaigns that the selection names, and that are not among the spans."""
    found = _numbers(spans, product.mission)
    return sorted(one for one in selection.numbers_of(product) or () if product.numbers_meant_by(one).isdisjoint(found))


def _what_is_there(held: Contents, name: str, selection: Selection, advice: str) -> str:
    lake = held.lake
    having = list(held.of(name)) if is_run(str(name)) else []
    if not having:
        known = sorted({run.name for span in held.spans for run in runs_of(lake, span)})
        return f"{lake.root} has no run {name!r}. Its runs: {listing(known, 20)}."
    for product in PRODUCTS:
        if absent := lacking(having, selection, product):
            missing = f"the run {name!r} of {lake.root} has no {product.span_word} {listing(absent, 18)}"
            return f"{missing}. Its {product.span_word}s: {listing(_numbers(having, product.mission), 18)}."
    return f"the run {name!r} of {lake.root} lacks what was asked for. It has {listing(having, 18)}.{advice}"


def _unasked(spans: list[Span], selection: Selection) -> list[Span]:
    usual = {span.product.mission for span in spans if not span.product.is_on_request}
    optional = (span for span in spans if span.product.is_on_request and selection.exptimes is None)
    return [span for span in optional if span.product.mission in usual]


def _numbers(spans: Collection[Span], mission: str) -> list[int]:
    return sorted({span.number for span in spans if span.product.mission == mission})


def of_one_pipeline(spans: list[Span]) -> Chosen:
    """Each mission's earliest product alone. Two pipelines differ in aperture and scale, and so are never mixed."""
    chosen: dict[str, Product] = {}
    for span in sorted(spans, key=rank):
        chosen.setdefault(span.product.mission, span.product)
    others = [span for span in spans if span.product not in chosen.values()]
    note = f"left out, because another pipeline's curves are used: {listing(others)}. Choose one with `author`."
    return [span for span in spans if span not in others], [note] if others else []


def without_repeats(spans: list[Span]) -> Chosen:
    """One pipeline's spans, at one cadence length for each sector: the usual one, or else the shortest."""
    spans, notes = of_one_pipeline(spans)
    chosen: dict[tuple[str, int], Span] = {}
    for span in sorted(spans, key=_preference):
        chosen.setdefault(span.observation, span)
    if others := [span for span in spans if span != chosen[span.observation]]:
        notes.append(f"left out, because another cadence length is used: {listing(others)}. Choose one with `exptime`.")
    return [span for span in spans if span not in others], notes


def _preference(span: Span) -> tuple[bool, int]:
    return span.cadence_days != span.product.cadence_days, span.exptime


def finished(wanted: list[Group], *, allow_unfinished: bool = False, quietly: bool = False) -> list[Group]:
    """Some of a run's groups, for checked reading. One that is out of date counts as unfinished."""
    held = Contents.exact(wanted[0].lake)

    def as_it_is(group: Group) -> Group:
        group = group.checked()
        return replace(group, manifest=None) if is_outdated(held, str(group), group.attributes()) else group

    groups = list(held.lake.each(as_it_is, wanted))
    if unfinished := [group for group in groups if not (group.document() if allow_unfinished else group.manifest)]:
        raise unfinished_error(unfinished)
    cautions = check_alike({group: group.attributes() for group in groups}, any_methods=allow_unfinished)
    for caution in () if quietly else cautions:
        warnings.warn(caution, stacklevel=3)
    return groups


def check_alike(groups: Mapping[Group, Attributes], *, any_methods: bool = False) -> list[str]:
    """Refuse groups of one run that two methods made. Returns a warning if their settings differ."""
    first = next(iter(groups))
    run = f"the run {first.name!r} of {first.lake.root}"
    methods = {(group.span.product, attributes["method_version"]) for group, attributes in groups.items()}
    if not any_methods and len(methods) > len(dict(methods)):
        raise Arc2LakeError(f"{run} is only partly computed with a newer method. Run its command again.")
    # Jobs that began side by side, or an earlier release, may have given the name two meanings.
    found = agreement.differences({group.span: agreement.shared(one) for group, one in groups.items()})
    return [f"{run} mixes settings: {'; '.join(found)}"] if found else []
