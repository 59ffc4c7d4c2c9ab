"""One injection trial: add a signal to a star, correct it again, and see what comes back."""

from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from arc2lake.codes import STAGES
from arc2lake.errors import Arc2LakeError
from arc2lake.science import metrics
from arc2lake.science.correction import Method
from arc2lake.science.injection import lone_signals, signals, survival
from arc2lake.science.numerics.arrays import Flags, Floats, Ints
from arc2lake.science.numerics.ranks import robust_scale
from arc2lake.science.points import Points
from arc2lake.science.stages.jumps import searched_flux
from arc2lake.science.star import Channel, Star

Signal = Callable[[Floats, np.random.Generator], Floats]
Measures = dict[str, float]
LARGEST_STEP = 10.0
STEP_HOURS = (2.5, 14.5)  # between which, on each side, a correction's height is read
LASTING_DAYS = (3, 6)
ROUGH_HOURS = 6.5
SMOOTH_DEGREE = 8


def times_of(star: Star) -> Floats:
    """Of every cadence. Interpolating the departure from an even clock gives them in gaps, and beyond the ends too."""
    timed = np.flatnonzero(np.isfinite(star.time) & (star.time != 0))
    if timed.size < 2:
        raise Arc2LakeError(f"the star {star.target} has no times to inject a signal at")
    clock = np.arange(star.time.size) * star.cadence_days
    return np.asarray(clock + np.interp(clock, clock[timed], star.time[timed] - clock[timed]))


def checked(make: Signal, time: Floats, seen: Ints | Flags, rng: np.random.Generator) -> Floats:
    """A user's signal."""
    try:
        signal = np.asarray(make(time.copy(), rng), float)
    except Exception as error:
        raise Arc2LakeError(f"the signal function raised {error!r}") from error
    if signal.shape != time.shape or not np.isfinite(signal[seen]).all():
        raise Arc2LakeError(f"the signal function must return one finite value for each of the {time.size} times")
    return signal


class Trial:
    """A star that the method can correct."""

    def __init__(
        self, method: Method, star: Star, channel: Channel | None, periods: signals.Periods = signals.PAPERS_PERIODS
    ) -> None:
        self._method = method
        self._channel = channel
        curve = method.prepared(star, channel)
        self._star = curve.star
        self._exposure = star.cadence_days
        self._periods = periods
        self._near, self._far = (round(hours * star.per_hour) for hours in STEP_HOURS)
        self._plain = method.correct(star, channel)
        self._seen = np.flatnonzero(np.isfinite((curve.within_reach() or curve).flux))
        points = Points.of(self._star.flux, np.isfinite(self._star.flux))
        self._scatter = points.scatter
        self._unit = points.unit
        # A signal is the star's own light, so it loses what the roll makes the star lose.
        steady = searched_flux(
            Method(replace(method.settings, jumps=True)).before("jumps", curve._replace(channel=None))
        )
        with np.errstate(all="ignore"):
            self._throughput = np.nan_to_num(self._star.flux / steady, nan=1.0).clip(0, 2)
        self._time = times_of(star)

    def _inject(self, signal: Floats) -> tuple[SimpleNamespace, Floats, Measures]:
        """The correction with the signal in, the signal recovered on the observed cadences, and the common measures."""
        star = self._star
        seen = self._seen
        result = self._method.correct(
            star._replace(flux=star.flux + signal * self._throughput * self._unit), self._channel
        )
        recovered = (result.flux - self._plain.flux) * star.flfrcsap / self._unit
        sent = signal[seen] - signal[seen].mean()
        back = recovered[seen] - recovered[seen].mean()
        adjacent = np.diff(seen) == 1
        ranges = dict(zip(STAGES, self._plain.range, strict=True))
        with np.errstate(all="ignore"):
            return (
                result,
                back,
                {
                    "n_cbv": result.n_cbv,
                    "pearson": (sent * back).mean() / (sent.std() * back.std()),
                    "added_noise": metrics.PPM
                    * np.sqrt(np.maximum(0, np.diff(back)[adjacent].var() - np.diff(sent)[adjacent].var())),
                    "recovered_share": (sent * back).mean() / sent.var(),
                    "rms_error": metrics.PPM * (back - sent).std(),
                    "range_pdc_over_arc2": ranges["pdc"] / ranges["arc2"],
                },
            )

    def _removed(self, result: SimpleNamespace, signal: Floats) -> Floats:
        """What jump correction took out because of the signal."""
        return signal * self._throughput - (result.jump_flux - self._plain.jump_flux) / self._unit

    def run(self, test: str | Signal, rng: np.random.Generator) -> Measures:
        if not isinstance(test, str):
            return self._custom(test, rng)
        if test in lone_signals.SHAPES:
            return self._lone(lone_signals.SHAPES[test], rng)
        tests = {
            "sinusoids": self._sinusoids,
            "slow_waves": self._slow_waves,
            "survival": self._survival,
            "transits": self._transits,
            "steps": self._steps,
            "dropouts": self._dropouts,
        }
        return tests[test](rng)

    def _clear_cadence(self, rng: np.random.Generator, days_after: float = 0) -> int:
        """One that has hardly a gap near it and, if the curve is long enough, is `days_after` from the end."""
        far = self._far
        seen = np.pad(np.bincount(self._seen, minlength=self._time.size), (far + 1, far)).cumsum()
        cover = seen[2 * far + 1 :] - seen[: -2 * far - 1]
        clear = np.flatnonzero(cover >= min(2 * far + 1 - 3 * self._star.bins.width, cover.max()))
        early = clear[self._time[clear] + days_after <= self._time[self._seen[-1]]]
        return int(rng.choice(early if early.size else clear))

    def _custom(self, make: Signal, rng: np.random.Generator) -> Measures:
        return self._inject(checked(make, self._time, self._seen, rng))[2]

    def _sinusoids(self, rng: np.random.Generator) -> Measures:
        signal = signals.draw_sinusoids(self._time, rng, self._periods)
        _, back, measures = self._inject(signal)
        frequency, amplitude = signals.best_sinusoids(
            self._time[self._seen], np.array([signal[self._seen], back]), self._star.per_hour, self._periods
        )
        measures |= {"frequency": frequency[0], "recovered_frequency": frequency[1]}
        return measures | {"amplitude": metrics.PPM * amplitude[0], "recovered_amplitude": metrics.PPM * amplitude[1]}

    def _slow_waves(self, rng: np.random.Generator) -> Measures:
        """A fit that cancels a slow wave with large weights also puts the vectors' fine structure into the star."""
        wave = signals.SlowWave.draw(float(np.ptp(self._time[self._seen])), rng)
        signal = wave.flux(self._time)
        _, back, measures = self._inject(signal)
        plain = self._plain.flux[self._seen] * self._star.flfrcsap / self._unit
        # Means of a few hours, since that is the time scale of the fine structure, and of the signals it would hide.
        count = max(2 * (SMOOTH_DEGREE + 1), round(back.size / (ROUGH_HOURS * self._star.per_hour)))
        time, sent, error, own = (
            np.array([part.mean() for part in np.array_split(curve, count)])
            for curve in (self._time[self._seen], signal[self._seen], back - signal[self._seen], plain)
        )
        rough = error - np.polynomial.Legendre.fit(time, error, SMOOTH_DEGREE)(time)
        return measures | {
            "period": wave.period,
            "amplitude": metrics.PPM * wave.amplitude,
            "relative_error": error.std() / sent.std(),
            "rough_error": rough.std() / (robust_scale(np.diff(own)) / np.sqrt(2)),
        }

    def _survival(self, rng: np.random.Generator) -> Measures:
        time = self._time[self._seen]
        days = float(np.ptp(time))
        wave = survival.Sinusoid.draw(days, survival.IN_ONE_SPAN, rng)
        _, back, measures = self._inject(wave.flux(self._time))
        return measures | wave.measures | {"recovered_period": wave.period_in(time, back, days)}

    def _transits(self, rng: np.random.Generator) -> Measures:
        time = self._time[self._seen]
        transit = signals.Transit.draw(time, rng, self._periods)
        signal = transit.flux(self._time, self._exposure)
        result, back, measures = self._inject(signal)
        for prefix, one in (("", transit), ("recovered_", transit.fit(time, back, self._exposure))):
            measures |= {
                prefix + name: value for name, value in one._replace(depth=metrics.PPM * one.depth)._asdict().items()
            }
        removed = self._removed(result, signal)[self._seen]
        reach = transit.duration / 2 + 4 * self._exposure
        windows = [np.abs(time - centre) < reach for centre in transit.centres(time)]
        observed = [window for window in windows if window.sum() * self._exposure > reach]
        damaged = sum(np.ptp(removed[window]) > 0.3 * transit.depth for window in observed)
        return measures | {"n_transits": len(observed), "n_damaged": damaged}

    def _steps(self, rng: np.random.Generator) -> Measures:
        near = self._near
        far = self._far
        at = self._clear_cadence(rng)
        height = rng.uniform(-LARGEST_STEP, LARGEST_STEP)
        signal = height * self._scatter / self._unit * (np.arange(self._time.size) >= at)
        result, _, measures = self._inject(signal)
        removed = self._removed(result, signal)
        found = np.nanmedian(removed[at + near : at + far]) - np.nanmedian(removed[max(0, at - far) : at - near])
        return measures | {
            "step_cadence": self._star.first_cadence + at,
            "height": height,
            "detected": any(abs(event.at - at) <= 3 * self._star.bins.width for event in result.events),
            "corrected": abs(found / signal[-1] - 1) < 0.35,
        }

    def _dropouts(self, rng: np.random.Generator) -> Measures:
        at = self._clear_cadence(rng, LASTING_DAYS[1])
        height = signals.log_uniform(rng, 4, 40)
        depth = height * self._scatter / self._unit
        lasting_share = rng.uniform(0.2, 1)
        signal = depth * lone_signals.dropout(self._time.size, self._exposure, at, lasting_share, rng)
        result, _, measures = self._inject(signal)
        left = (signal - self._removed(result, signal))[self._seen]
        days = self._time[self._seen] - self._time[at]
        first, last = np.searchsorted(days, LASTING_DAYS).clip(max=days.size - 1)
        before = left[days < 0][-self._far : -1]
        error = np.median(left[first : last + 1]) - (np.median(before) if before.size else 0.0)
        return measures | {
            "step_cadence": self._star.first_cadence + at,
            "height": -height,
            "lasting_share": lasting_share,
            "lasting_error": abs(error) / depth,
        }

    def _lone(self, shape: lone_signals.Shape, rng: np.random.Generator) -> Measures:
        epoch = self._time[self._clear_cadence(rng)] + rng.uniform(-0.5, 0.5) * self._exposure
        signal = shape(self._time - epoch, self._exposure, self._scatter / self._unit, rng)
        result, _, measures = self._inject(signal)
        size = np.abs(signal).max()
        during = self._time[np.abs(signal) >= 0.1 * size]
        near = self._removed(result, signal)[(self._time > during[0] - 1) & (self._time < during[-1] + 1)]
        return measures | {
            "epoch": epoch,
            "duration": during.size * self._exposure,
            "size": metrics.PPM * size,
            "moved": (np.nanmax(near) - np.nanmin(near)) / size,
        }
