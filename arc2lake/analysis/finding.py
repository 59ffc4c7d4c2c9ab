"""Which of a run's spans each star is read from."""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from arc2lake import run_spans, star_numbers
from arc2lake.analysis import choosing
from arc2lake.arguments import Target
from arc2lake.errors import Arc2LakeError, listing, number_of
from arc2lake.lake import freshness
from arc2lake.lake.contents import Contents
from arc2lake.lake.documents import MADE_FROM
from arc2lake.lake.groups import RAW, Group
from arc2lake.lake.index import lookup
from arc2lake.lake.index.curves import Source, StarInSource
from arc2lake.lake.index.entries import Entries
from arc2lake.missions import Product, Span, product_called
from arc2lake.star_numbers import StarNumbers

MOST_NAMED = 100
MOST_SEARCHED_FOR_HINTS = 200_000  # light curves


class Located(NamedTuple):
    """One star, or why it cannot be read."""

    number: int
    parts: list[StarInSource]  # in order of time
    notes: tuple[str, ...] = ()  # on the spans that were left out
    refusal: str = ""
    catalogs: tuple[str, ...] = ()  # in which the number was found

    @property
    def names(self) -> list[Target]:
        """Each way in which it may have been asked for."""
        return [Target(self.number, catalog) for catalog in ("", *self.catalogs)]


class _Choice(NamedTuple):
    spans: list[Span]
    notes: tuple[str, ...] = ()
    refusal: str = ""  # in which {number} stands for the star's


@dataclass(frozen=True)
class Finder:
    """`groups` are those of the run that a reader's arguments allow, finished or not."""

    held: Contents
    groups: list[Group]
    unasked: Collection[Span] = ()  # those that a star is read from only if it is in no other
    uncorrected: Collection[Span] = ()  # those that the arguments allow too, and that have only light curves

    @classmethod
    def of(cls, held: Contents, name: str, **spans: Any) -> "Finder":
        """`spans` are as for `choosing.selection`."""
        selection = choosing.selection(held, **spans)
        usual = run_spans.begun(held, name, selection)
        groups = run_spans.begun(held, name, selection, with_unasked=True)
        unasked = {group.span for group in groups if group not in usual}
        return cls(held, groups, unasked, run_spans.uncorrected(held, name, selection))

    def of_mission(self, product: Product) -> "Finder":
        uncorrected = [span for span in self.uncorrected if span.product.mission == product.mission]
        return Finder(self.held, choosing.of_mission(self.groups, product), self.unasked, uncorrected)

    @property
    def spans(self) -> list[Span]:
        return [*(group.span for group in self.groups), *self.uncorrected]

    @cached_property
    def _attributes(self) -> Mapping[Span, Mapping[str, Any]]:
        return self.held.of(self.groups[0].name, self.spans)

    @cached_property
    def why_unfinished(self) -> Callable[..., str]:
        """Of some of the groups. Many stars have the same answer, and finding it takes requests."""
        return cache(lambda *groups: str(freshness.unfinished_error(list(groups))))

    def entries(self, numbers: lookup.Targets) -> dict[Span, Entries]:
        """By span. Where the run is not complete they are the raw group's, since such a span blocks its stars."""
        complete = [span for span in self.spans if self.is_complete(span)]
        found = lookup.corrected(self.held, self.groups[0].name, complete, numbers)
        others = [span for span in self.spans if span not in complete]
        found |= lookup.placed(self.held, others, numbers, with_planned=True)
        return {span: found[span] for span in self.spans}

    def is_complete(self, span: Span) -> bool:
        return span in self._complete

    @cached_property
    def _complete(self) -> set[Span]:
        """Those in which the run is finished and up to date."""
        finished = {span: one for span, one in self._attributes.items() if one.get("complete")}
        name = self.groups[0].name
        self.held.look_at(path for one in finished.values() for path in one.get(MADE_FROM, ()))
        return {
            span for span, one in finished.items() if not freshness.is_outdated(self.held, f"{span.node}/{name}", one)
        }

    def locate(self, targets: Collection[Target]) -> Iterator[Located]:
        """Those of the targets that the spans have, in order of number."""
        catalogs: dict[int, set[str]] = {}
        for target in targets:
            catalogs.setdefault(target.number, set()).add(target.catalog)
        found = {span: one for span, one in self.entries(catalogs).items() if one.stars.size}
        if not found:
            return
        spans = list(found)
        name = self.groups[0].name
        groups = (Group(self.held.lake, span, name) for span in spans)
        sources = [
            one.layout and Source(run, one.state, one.layout) for run, one in zip(groups, found.values(), strict=True)
        ]
        numbers = np.concatenate([one.stars["target"] for one in found.values()])
        order = np.argsort(numbers, kind="stable")
        span_of = np.repeat(np.arange(len(spans)), [one.stars.size for one in found.values()])[order].tolist()
        entry_of = np.concatenate([np.arange(one.stars.size) for one in found.values()])[order].tolist()
        stars = [one.stars for one in found.values()]
        choices: dict[tuple[int, ...], tuple[_Choice, list[int]]] = {}
        unique, starts = np.unique(numbers[order], return_index=True)
        for number, (start, stop) in zip(unique.tolist(), pairwise([*starts.tolist(), numbers.size]), strict=True):
            own = dict(zip(span_of[start:stop], entry_of[start:stop], strict=True))
            if not (having := tuple(at for at in own if catalogs[number] & {"", spans[at].catalog.name})):
                continue
            if having not in choices:
                choice = self._choose([spans[at] for at in having])
                choices[having] = choice, [at for at in having if spans[at] in choice.spans]
            choice, chosen = choices[having]
            parts = [StarInSource(source, stars[at][own[at]]) for at in chosen if (source := sources[at])]
            theirs = tuple({spans[at].catalog.name: None for at in having})
            yield Located(number, parts, choice.notes, choice.refusal.replace("{number}", str(number)), theirs)

    def _choose(self, having: list[Span]) -> _Choice:
        lake = self.held.lake
        usual = [span for span in having if span not in self.unasked]
        having = usual if set(usual).difference(self.uncorrected) else having
        if len(names := sorted({repr(span.catalog.star_name("{number}")) for span in having})) > 1:
            return _Choice(
                [], refusal=f"{{number}} is two stars in {lake.root}: write {' or '.join(names)}, one at a time"
            )
        lacking = [span for span in having if span in self.uncorrected]
        lack = [run_spans.lack_of_results(self.held, self.groups[0].name, lacking)] if lacking else []
        if lacking == having:
            return _Choice([], refusal=lack[0])
        spans, notes = run_spans.without_repeats([span for span in having if span not in lacking])
        groups = {Group(lake, span, self.groups[0].name): self._attributes[span] for span in spans}
        if unfinished := [group for group in groups if not self.is_complete(group.span)]:
            return _Choice([], refusal=self.why_unfinished(*unfinished))
        try:
            notes += run_spans.check_alike(groups)
        except Arc2LakeError as error:
            return _Choice([], refusal=str(error))
        return _Choice(spans, (*lack, *notes))

    def absence(self, targets: Collection[Target]) -> str:
        """What to tell the user of targets that no span has."""
        root = self.held.lake.root
        wanted = sorted(targets)
        if not (spans := [span for span in self.spans if any(one.may_be_in(span.catalog) for one in wanted)]):
            return f"{root} has no {listing(wanted)} in {listing(self.spans, 18)}"
        products = dict.fromkeys(product_called(span.product.mission) for span in spans)
        catalogs = " or ".join(dict.fromkeys(one.catalog.name for one in products))
        observations = sorted({span.observation for span in spans})
        places = (
            f"{one.span_word} {listing((number for mission, number in observations if mission == one.mission), 18)}"
            for one in products
        )
        numbers = listing((one.number for one in wanted), MOST_NAMED)
        return f"{root} has no {catalogs} {numbers} in {' or '.join(places)}."

    def absence_error(self, targets: Collection[Target]) -> Arc2LakeError:
        """With the nearest numbers, if the lake is small enough to read them all."""
        spans = [span for span in self.spans if any(one.may_be_in(span.catalog) for one in targets)]
        hint = ""
        if 0 < sum(one.get("stars", 0) for one in self.held.of(RAW, spans).values()) <= MOST_SEARCHED_FOR_HINTS:
            held = self.numbers(spans)
            nearest = np.sort(held[np.argsort(np.abs(held - float(min(targets).number)))[:6]])
            hint = f" It has {number_of(held.size, 'star')} there; the nearest numbers are {listing(nearest)}."
        return Arc2LakeError(self.absence(targets) + hint)

    def among(self, given: Any) -> frozenset[Target]:
        """The targets that a user's argument asks for. A long range stands for the stars that are in it."""
        singles, ranges = star_numbers.split(given)
        inside = self.numbers(self.spans, StarNumbers((), ranges)).tolist() if ranges else []
        if ranges and not (singles or inside):
            raise Arc2LakeError(f"{self.held.lake.root} has no star in {listing(ranges)}")
        return singles.union(map(Target, inside))

    def numbers(self, spans: list[Span], targets: lookup.Targets = None) -> np.ndarray:
        """Of the stars in these spans, in order."""
        found = lookup.placed(self.held, spans, targets, with_planned=True)
        return np.unique(np.concatenate([one.stars["target"] for one in found.values()]))

    def several(self, targets: Collection[Target]) -> list[Located]:
        """Those that can be read, with a warning that names the others. If there are none, it is an error."""
        stars = list(self.locate(targets))
        absent = set(targets).difference(name for star in stars for name in star.names)
        readable = [star for star in stars if not star.refusal]
        if targets and not readable:
            raise Arc2LakeError(stars[0].refusal) if stars else self.absence_error(absent)
        warn_of_refusals({star.number: star.refusal for star in stars if star.refusal})
        if absent:
            warnings.warn(self.absence(absent), stacklevel=3)
        return readable

    def one(self, target: Target) -> Located:
        return self.several([target])[0]


def warn_of_refusals(causes: Mapping[int, str]) -> None:
    """`causes` are by star number."""
    refused: dict[str, list[int]] = {}
    for number, cause in causes.items():
        refused.setdefault(cause, []).append(number)
    for cause, numbers in refused.items():
        warnings.warn(f"left out {listing(numbers, MOST_NAMED)}: {cause}", stacklevel=4)
