"""How true the errors and warnings are on simulated stars. Run it as a module to get the manual's table."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from arc2lake.missions.products.k2_long import K2_LONG
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.products.tess_spoc import TESS_SPOC
from arc2lake.science.channel import channel_from, learn_prior
from tests.helpers import k2_suns, method_for, suns, tess_suns

MODES = {
    "Kepler": (KEPLER_LONG, {}),
    "Kepler, ensemble": (KEPLER_LONG, {"prior": "ensemble"}),
    "TESS": (TESS_SPOC, {}),
    "K2": (K2_LONG, {}),
}


class Rates(NamedTuple):
    lost: np.ndarray  # for each wave, whether its error is over half its size
    flagged: np.ndarray  # whether its star is suspect
    over_trend_err: np.ndarray  # its error over trend_err
    untouched: np.ndarray  # for each star without a wave, whether it is suspect
    chi2: np.ndarray  # of its changes from one cadence to the next, against flux_err


def measure(mode, stars, seed):
    """Each star gets a wave of 0.3 to 3%, with a period of 0.1 to 2.2 times the span."""
    product, settings = MODES[mode]
    method = method_for(product, **settings)
    make = {KEPLER_LONG: suns, TESS_SPOC: lambda *both: tess_suns(*both, exptime=600, jitter=0.02), K2_LONG: k2_suns}
    detector, pairs = make[product](stars, seed)
    channel = None if product == K2_LONG else channel_from(detector.vectors, method.settings.vectors, pairs[0][1].bins)
    if channel and method.settings.prior == "ensemble":
        channel = replace(channel, prior=learn_prior(method, [star for _, star in pairs], channel))
    rng = np.random.default_rng(seed)
    rows = []
    for sun, star in pairs:
        period, amplitude = np.exp(rng.uniform(np.log([0.1, 0.003]), np.log([2.2, 0.03])))
        wave = amplitude * np.sin(2 * np.pi * (np.linspace(0, 1, star.flux.size) / period + rng.random()))
        plain = method.correct(star, channel)
        waved = method.correct(star._replace(flux=star.flux + wave * sun.level * (1 + sun.pointing)), channel)
        signal = wave * sun.level / sun.flfrcsap
        error = np.nanstd(waved.flux - sun.ideal_flux - signal)
        chi2 = np.nanmean((np.diff(plain.flux) / plain.flux_err[1:]) ** 2) / 2
        ratio = error / np.sqrt(np.nanmean(waved.trend_err**2))
        rows.append(
            (np.nanstd(waved.flux - plain.flux - signal) > signal.std() / 2, waved.suspect, ratio, plain.suspect, chi2)
        )
    return Rates(*map(np.array, zip(*rows, strict=True)))


if __name__ == "__main__":
    for mode in MODES:
        rates = Rates(*map(np.concatenate, zip(*(measure(mode, 60, seed) for seed in range(10)), strict=True)))
        print(
            f"{mode}: lost {rates.lost.mean():.0%}, of which suspect {rates.flagged[rates.lost].mean():.0%};",
            f"untouched and suspect {rates.untouched.mean():.0%};",
            "error over trend_err {:.2f}, {:.2f};".format(*np.quantile(rates.over_trend_err, [0.5, 0.9])),
            f"reduced χ² {np.median(rates.chi2):.2f}",
        )
