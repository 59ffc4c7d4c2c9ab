"""What the closing summary says of one span's run."""

from collections.abc import Collection
from itertools import compress

from arc2lake.codes import Status
from arc2lake.errors import listing, number_of
from arc2lake.lake import vectors
from arc2lake.lake.arrays import read_array
from arc2lake.lake.groups import CBV
from arc2lake.pipeline.correct.planning import Plan
from arc2lake.science.cotrend import ensemble
from arc2lake.summary import Summary


def tell(plan: Plan, computed: int, summary: Summary) -> None:
    group, tally = plan.group, plan.group.attributes()
    summary.corrected += computed
    summary.reused += len(plan.chosen) - computed
    shown = vectors.describe(group.sibling(CBV)) if plan.run.vectors else {}
    if own := {one.origin for number, one in plan.run.vectors.items() if shown.get(number, one).digest != one.digest}:
        summary.notes.append(f"{group} uses the CBVs of {listing(sorted(own))}, where the lake's cbv group has others.")
    statuses = dict(tally["statuses"])
    statuses.pop("not_selected", None)
    line = f"{group}: {statuses.pop('ok', 0):,} corrected, dropouts removed: {tally['dropouts']:,}"
    line += f", σ up by over 10%: {tally['sigma_rose']:,}"
    if cdpp := ", ".join(
        f"{stage.upper()} {value:.0f}" for stage, value in tally["median_cdpp"].items() if stage != "jump"
    ):
        line += f"; median CDPP (ppm): {cdpp}"
    summary.notes.append(line)
    summary.failed.update(statuses)
    summary.notes += _without_vectors(plan, statuses)
    if tally["prior_fallbacks"]:
        fit = "a broad prior" if group.span.mission.usual_trend else "the paper's fit"
        summary.notes.append(
            f"{group}: {number_of(tally['prior_fallbacks'], 'star')} got {fit}, "
            f"in channels with under {ensemble.FEWEST_STARS} sound stars."
        )


def _without_vectors(plan: Plan, statuses: Collection[str]) -> list[str]:
    group, notes = plan.group, []
    if "no_cbvs" in statuses and not plan.run.settings.derive_cbvs:
        lacking = sorted(plan.run.channels.keys() - plan.run.vectors.keys())
        notes += (
            [f"{group}: there are no CBVs for {listing(map(group.span.mission.channel_name, lacking), 16)}."]
            if lacking
            else []
        )
    if "cbvs_do_not_cover" in statuses:
        failed = read_array(group.checked(), "status") == Status.CBVS_DO_NOT_COVER
        numbers = {row.channel for row in compress(plan.listed.rows, failed)}
        origins = sorted({one.origin for number, one in plan.run.vectors.items() if number in numbers})
        notes.append(f"{group}: some stars have flux at cadences that are missing from {listing(origins)}.")
    return notes
