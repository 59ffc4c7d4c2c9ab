"""Which stars of a run need a warning, and what to advise, from the arrays that runs of every method have."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from arc2lake.codes import ANY_SUSPICION, REASONS, STAGES, Pointing, PriorUsed, Status, Suspicion
from arc2lake.missions import Product

_SAP = STAGES.index("sap")
_AS_SETTINGS = {
    "--prior ensemble": "Settings(prior='ensemble')",
    "a lower --max-cbvs": "a lower max_cbvs",
    "--no-pointing": "Settings(pointing=False)",
    "--cbv none": "Settings(cbvs=False)",
    "--no-jumps": "Settings(jumps=False)",
}


def lacks_level(status: Any, ranges: Any) -> Any:
    """Whether a star was corrected but has no metrics in ppm, because its flux is centred on zero.

    `status` is (...) and `ranges` is (..., stage), as NumPy or xarray arrays.
    """
    return (status == Status.OK) & np.isnan(ranges[..., _SAP])


def reasons_of(product: Product, star: Any) -> Suspicion:
    """`star` gives one star's results by name. A run may lack `suspect_reasons`, and still show two of them."""
    reasons = Suspicion(_value(star, "suspect_reasons"))
    if star["noise_rose"]:
        reasons |= Suspicion.NOISE_ADDED
    if "roll" in product.stages and _value(star, "pointing_status") > Pointing.REMOVED:
        reasons |= Suspicion.ROLL_LEFT
    return reasons


def _value(star: Any, name: str) -> int:
    return int(star[name]) if name in ((star.dtype.names or ()) if isinstance(star, np.void) else star) else 0


def explained(
    product: Product, star: Any, *, in_python: bool = False, among: Suspicion = ANY_SUSPICION
) -> Iterator[str]:
    """Each reason to distrust a star in one span, with its advice."""
    prior, pointing = (_value(star, name) for name in ("prior", "pointing_status"))
    has_pointing = pointing in (Pointing.REMOVED, Pointing.PARTLY_REMOVED)
    for reason in reasons_of(product, star) & among:
        yield f"{REASONS[reason]}; {advice(reason, PriorUsed(prior), has_pointing=has_pointing, in_python=in_python)}"


def of_join(doubts: Suspicion) -> Iterator[str]:
    """Those of a joined star's reasons that are not of any one span."""
    return (f"{REASONS[reason]}; see trend_err" for reason in doubts & (Suspicion.JOIN_UNSURE | Suspicion.LONG_GAP))


def advice(reason: Suspicion, prior: PriorUsed, *, has_pointing: bool, in_python: bool = False) -> str:
    """Only what could change the result is offered. `prior` is NONE if no vectors were removed."""
    if reason == Suspicion.ROLL_LEFT:
        return "see pos_corr1 and pos_corr2"
    if reason in (Suspicion.NO_STAR, Suspicion.STAR_CUT_OFF, Suspicion.DILUTED):
        return "look at its image and aperture"
    if prior in (PriorUsed.PAPER, PriorUsed.PAPER_AS_FALLBACK):
        choices = ["--prior ensemble"]
    elif reason in (Suspicion.SIGNAL_REMOVED, Suspicion.DRIFT_KEPT):
        if prior != PriorUsed.NONE:
            return "compare flux with the SAP flux, and see trend_err"
        choices = ["--cbv none"]  # which leaves K2's drift in
    else:
        choices = ["a lower --max-cbvs"] * (prior != PriorUsed.NONE) + ["--no-pointing"] * has_pointing
    return "try " + " or ".join(_AS_SETTINGS[one] if in_python else one for one in choices or ["--no-jumps"])
