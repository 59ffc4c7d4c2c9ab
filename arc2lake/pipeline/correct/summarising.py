"""What the closing summary says of a run: a few lines for each product, however many spans it has."""

from collections import Counter
from collections.abc import Iterator, Sequence
from statistics import median
from typing import NamedTuple

import numpy as np

from arc2lake.codes import NO_LEVEL, REASONS, UNCOVERED, PriorUsed, Status, Suspicion
from arc2lake.errors import listing, number_of
from arc2lake.lake import harm, vectors
from arc2lake.lake.arrays import read_array
from arc2lake.lake.groups import CBV, Group
from arc2lake.lake.ledger import runs
from arc2lake.pipeline.correct import borrowing
from arc2lake.pipeline.correct.planning import Plan
from arc2lake.science.cotrend import ensemble
from arc2lake.summary import MOST_PLACES, Summary

_IN_TOTALS = ("dropouts", "suspect", "centred_on_zero", "partly_uncovered", "prior_fallbacks")


class Outcome(NamedTuple):
    """What is kept of one span's plan, which holds all its rows."""

    group: Group
    counts: Counter[str]  # of stars and dropouts
    failed: Counter[str]
    median_cdpp: dict[str, float]
    prior: PriorUsed  # NONE if no vectors were fitted
    remarks: dict[str, str]  # by topic

    @classmethod
    def of(cls, plan: Plan, computed: int) -> "Outcome":
        group = plan.group
        totals = group.attributes()
        failed = Counter(totals["statuses"])
        del failed["not_selected"]
        counts = Counter({name: totals.get(name, 0) for name in _IN_TOTALS} | totals.get("pointing", {}))
        counts.update(totals.get("suspect_reasons", {"noise_added": totals.get("noise_rose", 0)}))
        counts.update(ok=failed.pop("ok", 0), computed=computed, reused=len(plan.chosen.rows) - computed)
        if plan.has_vectors and not group.span.product.instrument.needs_cbvs:
            counts["helped"] = int(np.count_nonzero(read_array(group.checked(), "n_cbv")))
        if counts["prior_fallbacks"] and not (read_array(group.checked(), "prior") == PriorUsed.BROAD).any():
            counts["paper_fallbacks"] = counts.pop("prior_fallbacks")
        counts["unread"] = counts["no_positions"] and any(not row.extras for row in plan.chosen.rows)
        prior = PriorUsed[plan.run.settings.prior.upper()] if plan.has_vectors else PriorUsed.NONE
        return cls(group, counts, failed, totals["median_cdpp"], prior, dict(_on_vectors(plan, failed, computed)))


def summarise(outcomes: Sequence[Outcome], summary: Summary) -> None:
    """The outcomes are of one product."""
    counts: Counter[str] = Counter()
    for outcome in outcomes:
        counts.update(outcome.counts)
        summary.failed.update(outcome.failed)
    summary.corrected += counts["computed"]
    summary.reused += counts["reused"]
    places = listing((one.group for one in outcomes), MOST_PLACES)
    summary.notes.append(
        f"{places}: {counts['ok']:,} corrected, dropouts removed: {counts['dropouts']:,}{_cdpp(outcomes)}"
    )
    summary.notes += [f"  {line}" for line in (*_on_suspects(outcomes, counts), *_on_stars(outcomes[0].group, counts))]
    for topic in dict.fromkeys(topic for one in outcomes for topic in one.remarks):
        first, *others = (one for one in outcomes if topic in one.remarks)
        likewise = f" The like holds for {listing((one.group for one in others), MOST_PLACES)}." if others else ""
        summary.notes.append(f"{first.group}: {first.remarks[topic]}{likewise}")


def _cdpp(outcomes: Sequence[Outcome]) -> str:
    stages = {
        stage: [one.median_cdpp[stage] for one in outcomes if stage in one.median_cdpp]
        for stage in ("sap", "pdc", "arc2")
    }
    medians = ", ".join(f"{stage.upper()} {median(values):.0f}" for stage, values in stages.items() if values)
    where = f" in the median {outcomes[0].group.span.product.span_word}" if outcomes[1:] else ""
    return medians and f"; median CDPP (ppm){where}: {medians}"


def _on_suspects(outcomes: Sequence[Outcome], counts: Counter[str]) -> Iterator[str]:
    if counts["suspect"]:
        yield f"Suspect: {number_of(counts['suspect'], 'light curve')}, which `arc2lake report` lists and plots."
    prior = max(one.prior for one in outcomes)
    has_pointing = bool(counts["removed"] + counts["partly_removed"])
    for reason in Suspicion:
        if count := counts[str(reason.name).lower()]:
            yield f"In {count:,}, {REASONS[reason]}; {harm.advice(reason, prior, has_pointing=has_pointing)}."


def _on_stars(group: Group, counts: Counter[str]) -> Iterator[str]:
    product = group.span.product
    few = f"in channels with fewer than {ensemble.FEWEST_STARS} usable stars"
    unread = " An earlier release did not read them: ingest the files again." if counts["unread"] else ""
    lines = {
        "no_positions": f"The {product.motion} is left in {{}} without positions.{unread}",
        "partly_removed": f"The {product.motion} is left where positions are missing or masked in {{}}.",
        "prior_fallbacks": f"{{}} got a broad prior, {few}.",
        "paper_fallbacks": f"{{}} got the paper's fit, {few}.",
        "centred_on_zero": f"In {{}} {NO_LEVEL}, so the metrics in ppm are NaN.",
        "partly_uncovered": f"In {{}} {UNCOVERED}. n_uncovered counts those cadences.",
    }
    yield from (line.format(number_of(counts[name], "star")) for name, line in lines.items() if counts[name])
    if "helped" in counts:
        yield f"The CBVs helped {number_of(counts['helped'], 'star')}. The others are corrected without them."
    if product.caveat:
        yield product.caveat


def _on_vectors(plan: Plan, failed: Counter[str], computed: int) -> Iterator[tuple[str, str]]:
    """Remarks, each with its topic."""
    group = plan.group
    used = plan.run.vectors
    shown = vectors.describe(group.sibling(CBV)) if used else {}
    if lenders := sorted({one.span_for(group.span) for one in used.values() if one.lender}):
        yield "borrowed", f"{'; '.join(borrowing.described(group.span, lender) for lender in lenders)}."
    if own := {one.origin for number, one in used.items() if shown.get(number, one).digest != one.digest}:
        yield "own", f"it uses the CBVs of {listing(sorted(own))}, where the lake's cbv group has others."
    if computed and plan.changed_channels:
        cause = "ensemble" if plan.run.settings.uses_ensemble else "CBVs"
        numbers = listing(plan.changed_channels, 84)
        yield "changed", f"the {cause} changed, so every star of channel {numbers} was corrected again."
    if plan.run.settings.derive_cbvs:
        if lacking := sorted(plan.run.channels.keys() - vectors.describe(runs.derived_vectors(group)).keys()):
            fewest = group.span.product.instrument.fewest_to_derive
            reason = f"it has fewer than {fewest} usable stars, or they share no trend above their noise"
            yield "lacking", f"no CBVs could be derived for channel {listing(lacking, 84)}: {reason}."
    elif failed["no_cbvs"] and (lacking := sorted(plan.run.channels.keys() - used.keys())):
        yield "lacking", f"there are no CBVs for {listing(map(group.span.telescope.channel_name, lacking), 16)}."
    if failed["cbvs_do_not_cover"]:
        is_uncovered = read_array(group.checked(), "status") == Status.CBVS_DO_NOT_COVER
        channels = set(plan.listed.headers["channel"][is_uncovered].tolist())
        origins = sorted({one.origin for number, one in used.items() if number in channels})
        yield "uncovered", f"some stars have flux at many cadences that are missing from {listing(origins)}."
