"""One star, on its way through the steps of the method."""

from dataclasses import dataclass

import numpy as np

from arc2lake.codes import Pointing, PriorUsed
from arc2lake.science import joining, jumps, pointing
from arc2lake.science.numerics.arrays import Flags, Floats, take_where
from arc2lake.science.numerics.ranks import median
from arc2lake.science.result import Correction
from arc2lake.science.star import Channel, Star


@dataclass
class Work:
    """Each step changes `curve` and `errors`, which are on the scale of the SAP flux."""

    star: Star
    channel: Channel | None
    result: Correction
    usable: Flags
    curve: Floats
    errors: Floats
    level: float = np.nan  # the median, which the steps keep
    before_vectors: Floats | None = None  # the curve as it was, if any were subtracted
    removal: pointing.Removal | None = None

    def remove_steps(self, events: list[jumps.Event]) -> None:
        """Those of the dropouts among `events`, and those between the star's pieces."""
        self.curve = jumps.remove_dropouts(self.star.flux, events)
        if joined := joining.join(self.star, self.channel.vectors if self.channel else None, self.curve, self.usable):
            self.curve = joined.flux
            self.errors = self.errors * joined.gain
        self.result.events = events
        self.result.n_jumps = sum(event.corrected for event in events)
        self.result.jump_flux = self.curve

    def remove(self, removal: pointing.Removal | None) -> None:
        self.removal = removal
        if removal:
            self.curve = self.curve - removal.model
            self.errors = removal.errors(self.errors)

    def leave_vectors_in(self) -> None:
        """Note that none were subtracted, whatever a fit has written."""
        result = self.result
        result.n_cbv = result.n_outliers = 0
        result.prior = PriorUsed.NONE
        result.slow_share = np.nan
        result.weights = result.weights_err = 0.0
        self.level = median(take_where(self.curve, self.usable))

    def finish(self, removes_pointing: bool) -> None:
        """Put the results on the scale of PDCSAP."""
        star = self.star
        result = self.result
        removal = self.removal
        uncrowded(star, self.curve, self.level, out=result.flux)
        np.divide(self.errors, star.flfrcsap, out=result.flux_err)
        if star.instrument.motion:
            np.multiply(removal.model if removal else 0.0, 1 / star.flfrcsap, out=result.pointing)
            result.pointing[np.isnan(self.curve)] = np.nan
            if removes_pointing:
                result.pointing_status = removal.status if removal else Pointing.NO_POSITIONS


def uncrowded(star: Star, flux: Floats, level: float, out: Floats | None = None) -> Floats:
    """The flux on PDCSAP's scale: without the light of neighbours, and with what the aperture missed."""
    return np.divide(flux - (1 - star.crowdsap) * level, star.flfrcsap, out=out)
