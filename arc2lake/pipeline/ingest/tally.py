"""Count what became of an ingest's files, and say what was left out."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

from arc2lake.archive.contents import NO_SAP
from arc2lake.errors import Arc2LakeError, listing
from arc2lake.lake.ledger.inputs import Input, Outcome
from arc2lake.missions import CUTOUT_CATALOG, WHY_UNREAD, Span, identify
from arc2lake.pipeline import unmatched
from arc2lake.pipeline.ingest import reading, staging
from arc2lake.settings import Selection
from arc2lake.summary import Summary, counted, named

_HOW_TO_NAME = (
    "A cutout names no star, so it is among the targets only if they come with positions and one is within 15 "
    "arcseconds of its middle. Give --targets a table with the columns tic, ra and dec."
)
_HOW_TO_SAVE = (
    "A FLUX column is not ingested, since it may already be corrected. If the curve came from to_lightcurve(), give "
    "its pixel file instead. To keep the SAP flux of a mission's curve in lightkurve, save it with write(path); "
    'or, from version 2.6, read it with flux_column="sap_flux" and use to_fits(path, flux_column_name="SAP_FLUX").'
)


class Tally:
    """Of the stars that were taken, it keeps only those that were asked for by number, and one for each channel."""

    def __init__(self, selection: Selection, only_as_cbvs: set[str]) -> None:
        self._selection = selection
        self._only_as_cbvs = only_as_cbvs
        self._by_number = set(selection.single_targets)
        self._kinds: set[tuple[Span, int, bool]] = set()
        self.inputs: list[Input] = []

    @property
    def channels(self) -> set[tuple[Span, int]]:
        """Of the stars that were taken."""
        return {(span, channel) for span, channel, _ in self._kinds}

    def count(self, one: Input) -> bool:
        """Returns whether it is a star that was taken."""
        if not one.span or one.outcome != Outcome.STAR or not staging.is_selected(one, self._selection):
            self.inputs.append(one)
            return False
        kind = one.span, one.channel, one.source in self._only_as_cbvs
        if kind not in self._kinds or one.target in self._by_number:
            self._kinds.add(kind)
            self.inputs.append(one)
        return True

    def counting(self, found: Iterable[Input]) -> Iterator[Input]:
        for one in found:
            self.count(one)
            yield one

    def report(self, passed_over: list[Input], summary: Summary) -> set[Span]:
        """Count what was not ingested, and insist that something of the sources was. Returns their spans."""
        selection = self._selection
        found = self.inputs + passed_over
        usable = [one for one in found if one.outcome in reading.USABLE and staging.is_selected(one, selection)]
        seen = {(one.span, one.target) for one in found if one.outcome != Outcome.NOT_OBSERVED}
        seen |= {identify(one.source) for one in found if one.outcome == Outcome.REJECTED}
        sought = {(one.span, one.target) for one in found if one.outcome == Outcome.NOT_OBSERVED and one.span}
        absent = sought.difference(seen)
        summary.not_observed = len(absent)
        summary.unselected = sum(
            bool(one.target) and one.outcome != Outcome.NOT_OBSERVED and not staging.is_selected(one, selection)
            for one in found
        )
        targets = defaultdict(set)
        for catalog, target in ((one.span.catalog, one.target) for one in found if one.span):
            targets[catalog].add(target)
        unfound = unmatched.note_absent_targets(selection, targets, "no source")
        summary.skipped = Counter(one.detail for one in found if one.outcome == Outcome.SKIPPED)
        summary.rejected = {one.file: one.detail for one in found if one.outcome == Outcome.REJECTED}
        summary.duplicates |= {one.file: one.detail for one in found if one.outcome == Outcome.DUPLICATE}
        advice = ([_HOW_TO_SAVE] if summary.skipped[NO_SAP] else []) + unmatched.note_not_observed(absent)
        unselected = (one.target for one in found if one.outcome == Outcome.UNSELECTED)
        if selection.targets and any(map(CUTOUT_CATALOG.is_unnamed, unselected)):
            advice.append(_HOW_TO_NAME)
        advice += [f"{why}." for kind, why in WHY_UNREAD.items() if summary.skipped[kind]]
        summary.notes += unfound + advice
        if all(one.source in self._only_as_cbvs for one in usable):
            others = {"not selected": summary.unselected, "not observed": summary.not_observed}
            what = counted({**summary.skipped, **others, "rejected": len(summary.rejected)})
            lines = [
                f"found no light curve to use, only: {what}",
                *named("Rejected", summary.rejected),
                *(unfound + _note_unselected(found) if summary.unselected else ()),
                *advice,
            ]
            raise Arc2LakeError("\n".join(lines))
        return {one.span for one in usable if one.span and one.target} or {one.span for one in usable if one.span}


def _note_unselected(found: list[Input]) -> list[str]:
    stars = {f"{one.span.catalog.star_name(one.target)} in {one.span}" for one in found if one.span and one.target}
    return [f"The sources have {listing(sorted(stars), 4)}."]
