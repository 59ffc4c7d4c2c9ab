"""The eclipses in a row of a catalogue of binaries, where widths and positions are phases."""

import math
from typing import NamedTuple

from arc2lake.archive.columns import Cells, Names, is_blank, real
from arc2lake.errors import UsageError

# TESS-EB measures each eclipse twice, with polynomials and with two Gaussians. Either fit may have failed.
_FITTED = {(eclipse, fit): f"{eclipse} {fit}" for eclipse in ("prim", "sec") for fit in ("pf", "2g")}
COLUMNS: Names = {
    "secondary": ("swidth",),
    "separation": ("sep",),
    **{f"{name} width": (f"{which}width{fit}", f"w{which[0]}{fit}") for (which, fit), name in _FITTED.items()},
    **{f"{name} phase": (f"{which}pos{fit}", f"phi{which[0]}{fit}") for (which, fit), name in _FITTED.items()},
}


class Eclipse(NamedTuple):
    phase: float  # from the epoch
    width: float


def eclipses(row: Cells, decimal_comma: bool) -> list[Eclipse]:
    def number(field: str) -> float:
        return math.nan if is_blank(row.get(field, "")) else real(field, row[field], decimal_comma)

    if not any(f"{name} width" in row for name in _FITTED.values()):
        first = Eclipse(0, real("duration", row["duration"], decimal_comma))
        second = Eclipse(number("separation"), number("secondary"))
        return [first, second] if 0 < second.width < 0.5 and second.phase > 0 else [first]  # −1 stands for none
    fitted = []
    for (eclipse, _), name in _FITTED.items():
        phase = number(f"{name} phase")
        phase = 0 if math.isnan(phase) and eclipse == "prim" else phase
        if 0 < number(f"{name} width") < 0.5 and math.isfinite(phase):
            fitted.append(Eclipse((phase + 0.25) % 1 - 0.25, number(f"{name} width")))
    if not fitted:
        raise UsageError("it gives no eclipse a width between 0 and half the period")
    return sorted(_distinct(fitted))


def _distinct(fitted: list[Eclipse]) -> list[Eclipse]:
    """Of two fits to one eclipse the wider is kept. If they put it in different places, both are."""
    kept: list[Eclipse] = []
    for one in sorted(fitted, key=lambda one: -one.width):
        if all(abs((one.phase - wider.phase + 0.5) % 1 - 0.5) > wider.width / 2 for wider in kept):
            kept.append(one)
    return kept
