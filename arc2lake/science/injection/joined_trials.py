"""One trial of the join: add a signal to all of a star's spans, correct and join them again, and see what is left."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arc2lake.codes import Suspicion
from arc2lake.instrument import Drifts
from arc2lake.science import metrics
from arc2lake.science.correction import Method
from arc2lake.science.injection import long_signals, signals, survival
from arc2lake.science.injection.trials import Measures, Signal, checked, times_of
from arc2lake.science.joining.binning import Corrected
from arc2lake.science.joining.fit import Joined, join
from arc2lake.science.numerics.arrays import Floats
from arc2lake.science.star import Channel, Star

SIGNALS = ("sinusoids", "slow_waves", "random_walks", "survival")


class Host(NamedTuple):
    """A star in one span."""

    method: Method
    star: Star
    channel: Channel | None

    def corrected(self, signal: Floats | float) -> Corrected:
        """The signal is of the star's own light, so its neighbours dilute it, and it drifts as the star does."""
        crowdsap = self.star.crowdsap if self.star.crowdsap > 0 else 1.0
        star = self.star._replace(flux=self.star.flux * (1 + crowdsap * np.asarray(signal)))
        results = vars(self.method.correct(star, self.channel))
        return Corrected.of(self.method, star, self.channel, results, Suspicion(int(results["suspect_reasons"])))


class JoinedTrial:
    def __init__(self, hosts: Sequence[Host], drifts: Drifts) -> None:
        self._hosts = hosts = [host for host in hosts if np.nan_to_num(host.star.time).any()] or hosts
        self._drifts = drifts
        self._time = np.concatenate([times_of(host.star) for host in hosts])
        self._plain, self._plain_stitched = self._joined(np.zeros(self._time.size))

    def _joined(self, signal: Floats) -> tuple[Joined, Floats]:
        """With the flux that stitching by medians gives."""
        parts = np.split(signal, np.cumsum([host.star.flux.size for host in self._hosts[:-1]], dtype=int))
        spans = [host.corrected(part) for host, part in zip(self._hosts, parts, strict=True)]
        levels = [np.nanmedian(span.flux) if np.isfinite(span.flux).any() else np.nan for span in spans]
        stitched = np.concatenate([span.flux / level for span, level in zip(spans, levels, strict=True)])
        return join(spans, self._hosts[0].method.settings.instrument, self._drifts), stitched

    def _drawn(self, test: str | Signal, rng: np.random.Generator) -> tuple[Floats, float]:
        """With its period, if it has just one."""
        time = self._time
        days = self._drifts.span_days
        if not isinstance(test, str):
            return checked(test, time, np.isfinite(self._plain.flux), rng), np.nan
        if test == "slow_waves":
            wave = long_signals.Wave.draw(days, rng)
            return wave.flux(time), wave.period
        if test == "random_walks":
            return long_signals.Walk.draw(days, time.min(), time.max(), rng).flux(time), np.nan
        shortest, longest = long_signals.PERIODS
        return signals.draw_sinusoids(time, rng, (days * shortest, days * longest)), np.nan

    def run(self, test: str | Signal, rng: np.random.Generator) -> Measures:
        if test == "survival":
            return self._survival(rng)
        signal, period = self._drawn(test, rng)
        return {"period": period, **self._measured(signal)[0]}

    def _survival(self, rng: np.random.Generator) -> Measures:
        """It is also measured in one span, as the run alone would give it."""
        days = self._drifts.span_days
        wave = survival.Sinusoid.draw(days, survival.IN_A_JOIN, rng)
        signal = wave.flux(self._time)
        measures, back, by_medians = self._measured(signal)
        if not (seen := np.isfinite(back)).any():
            return measures | wave.measures
        span_of = np.arange(len(self._hosts)).repeat([host.star.flux.size for host in self._hosts])
        own = seen & (span_of == rng.choice(span_of[seen]))
        sent = signal[own] - signal[own].mean()
        return {
            **measures,
            **wave.measures,
            "recovered_period": wave.period_in(self._time[seen], back[seen], days),
            "span_share": sent @ by_medians[own] / (sent @ sent),
            "span_period": wave.period_in(self._time[own], by_medians[own], days),
        }

    def _measured(self, signal: Floats) -> tuple[Measures, Floats, Floats]:
        """With what comes back of the signal, (N,), if the spans are joined and if they are stitched."""
        joined, stitched = self._joined(signal)
        ratios = joined.flux / self._plain.flux, stitched / self._plain_stitched
        seen = np.isfinite(ratios[0])
        if not seen.any():
            return {"n_spans": len(self._hosts), "suspect": True}, *ratios
        sent, back, by_medians = (curve[seen] / curve[seen].mean() - 1 for curve in (1 + signal, *ratios))
        with np.errstate(all="ignore"):
            measures = {
                "n_spans": len(self._hosts),
                "size": metrics.PPM * sent.std(),
                "pearson": (sent * back).mean() / (sent.std() * back.std()),
                "recovered_share": (sent * back).mean() / sent.var(),
                "rms_error": metrics.PPM * (back - sent).std(),
                "relative_error": (back - sent).std() / sent.std(),
                "stitched_error": (by_medians - sent).std() / sent.std(),
                "stated_error": metrics.PPM * np.sqrt(np.mean(joined.trend_err[seen] ** 2)),
                "suspect": bool(joined.doubts),
            }
        return measures, *ratios
