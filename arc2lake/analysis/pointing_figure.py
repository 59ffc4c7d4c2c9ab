"""The panels of `arc2lake plot` that show a K2 star's flux against its position along the roll."""

from typing import Any

import numpy as np

from arc2lake.analysis.style import BLUE, GREY, PPT, dots
from arc2lake.science.numerics.arrays import Floats
from arc2lake.science.pointing.slow_part import slow_part
from arc2lake.science.pointing.track import Track

PANELS = 4  # the pattern changes through a campaign
STAR_HOURS = 12  # the star's slower changes are taken out of the points


def draw_roll(part: Any, track: Track, time: Floats, flux: Floats, model: Floats) -> None:
    """`flux` is the result and `model` is what the pointing stage removed. Arrays are (N,)."""
    time, flux, model = (values[track.window].astype(float) for values in (time, flux, model))
    along = track.along_and_across[0]
    scale = PPT / (abs(np.median(flux[track.placed])) or 1.0)
    before = flux + model - slow_part(flux, track.placed, round(STAR_HOURS * track.per_hour))
    panels = part.subplots(1, PANELS, sharex=True, sharey=True)
    for panel, own in zip(panels, np.array_split(np.flatnonzero(track.placed), PANELS), strict=True):
        dots(panel, along[own], scale * before[own], GREY, "flux, less the star's slow changes", size=3)
        dots(panel, along[own], scale * model[own], BLUE, "model", size=1.2)
        panel.text(0.04, 0.04, f"Days {np.nanmin(time[own]):.0f}–{np.nanmax(time[own]):.0f}", transform=panel.transAxes)
    low, high = np.quantile(scale * before[track.placed], [0.002, 0.998])
    panels[0].set(ylabel="Flux (ppt)", ylim=(low - 0.2 * (high - low), high + 0.1 * (high - low)))
    part.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False, markerscale=3
    )
    part.supxlabel("Position along the roll (pixels)", fontsize="medium")
    part.suptitle("The roll", x=0.01, ha="left", fontweight="bold")
