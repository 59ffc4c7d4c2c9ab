"""What the closing summary says of one span's run."""

from collections.abc import Collection, Mapping
from itertools import compress

import numpy as np

from arc2lake.codes import NO_LEVEL, NOISE_ROSE, UNCOVERED, PriorUsed, Status
from arc2lake.errors import listing, number_of
from arc2lake.lake import vectors
from arc2lake.lake.arrays import read_array
from arc2lake.lake.groups import CBV
from arc2lake.pipeline.correct import borrowing
from arc2lake.pipeline.correct.planning import Plan
from arc2lake.science.cotrend import ensemble
from arc2lake.settings import Resolved
from arc2lake.summary import Summary


def summarise(plan: Plan, computed: int, summary: Summary) -> None:
    group = plan.group
    totals = plan.group.attributes()
    summary.corrected += computed
    summary.reused += len(plan.chosen) - computed
    shown = vectors.describe(group.sibling(CBV)) if plan.run.vectors else {}
    for lender in sorted({one.span_for(group.span) for one in plan.run.vectors.values() if one.lender}):
        summary.notes.append(f"{group}: {borrowing.described(group.span, lender)}.")
    if own := {one.origin for number, one in plan.run.vectors.items() if shown.get(number, one).digest != one.digest}:
        summary.notes.append(f"{group} uses the CBVs of {listing(sorted(own))}, where the lake's cbv group has others.")
    statuses = dict(totals["statuses"])
    statuses.pop("not_selected", None)
    line = f"{group}: {statuses.pop('ok', 0):,} corrected, dropouts removed: {totals['dropouts']:,}"
    line += f", stars whose scatter rose by over 10%: {totals['sigma_rose']:,}"
    if cdpp := ", ".join(
        f"{stage.upper()} {value:.0f}" for stage, value in totals["median_cdpp"].items() if stage != "jump"
    ):
        line += f"; median CDPP (ppm): {cdpp}"
    summary.notes.append(line)
    if caveat := group.span.product.caveat:
        summary.notes.append(f"{group}: {caveat}")
    summary.failed.update(statuses)
    summary.notes += (
        _without_vectors(plan, statuses)
        + _without_positions(plan, totals.get("pointing", {}))
        + _optional_vectors(plan)
    )
    if totals["prior_fallbacks"]:
        is_broad = (read_array(group.checked(), "prior") == PriorUsed.BROAD).any()
        fit = "a broad prior" if is_broad else "the paper's fit"
        summary.notes.append(
            f"{group}: {number_of(totals['prior_fallbacks'], 'star')} got {fit}, "
            f"in channels with fewer than {ensemble.FEWEST_STARS} usable stars."
        )
    if count := totals.get("centred_on_zero"):
        summary.notes.append(f"{group}: {NO_LEVEL} in {number_of(count, 'star')}, whose metrics in ppm are NaN.")
    if count := totals.get("partly_uncovered"):
        summary.notes.append(f"{group}: {UNCOVERED} in {number_of(count, 'star')}. n_uncovered counts those cadences.")
    if count := totals.get("noise_rose"):
        summary.notes.append(
            f"{group}: {NOISE_ROSE} in {number_of(count, 'star')}, marked by noise_rose. "
            f"Look at them with `arc2lake report` or `plot`, and try {_remedy(plan.run.settings)} under another --name."
        )


def _remedy(settings: Resolved) -> str:
    """A variable star needs a prior. If it had one, the vectors' own noise is the likely cause."""
    return "--prior ensemble" if settings.prior == "paper" else "a lower --max-cbvs, or --no-detrend,"


def _without_positions(plan: Plan, outcomes: Mapping[str, int]) -> list[str]:
    motion = plan.group.span.product.motion
    notes = []
    if count := outcomes.get("no_positions"):
        is_unread = any(not row.extras for row in plan.chosen)
        remedy = " An earlier release did not read them: ingest the files again." if is_unread else ""
        notes.append(f"{plan.group}: the {motion} is left in {number_of(count, 'star')} without positions.{remedy}")
    if count := outcomes.get("partly_removed"):
        notes.append(
            f"{plan.group}: the {motion} is left where positions are missing or masked in {number_of(count, 'star')}, "
            "marked by pointing_status."
        )
    return notes


def _optional_vectors(plan: Plan) -> list[str]:
    if plan.group.span.product.instrument.needs_cbvs or not (plan.run.vectors or plan.run.settings.derive_cbvs):
        return []
    helped = int(np.count_nonzero(read_array(plan.group.checked(), "n_cbv")))
    return [f"{plan.group}: the CBVs helped {number_of(helped, 'star')}. The others are corrected without them."]


def _without_vectors(plan: Plan, statuses: Collection[str]) -> list[str]:
    group = plan.group
    notes = []
    if "no_cbvs" in statuses and not plan.run.settings.derive_cbvs:
        lacking = sorted(plan.run.channels.keys() - plan.run.vectors.keys())
        notes += (
            [f"{group}: there are no CBVs for {listing(map(group.span.telescope.channel_name, lacking), 16)}."]
            if lacking
            else []
        )
    if "cbvs_do_not_cover" in statuses:
        failed = read_array(group.checked(), "status") == Status.CBVS_DO_NOT_COVER
        numbers = {row.channel for row in compress(plan.listed.rows, failed)}
        origins = sorted({one.origin for number, one in plan.run.vectors.items() if number in numbers})
        notes.append(f"{group}: some stars have flux at many cadences that are missing from {listing(origins)}.")
    return notes
