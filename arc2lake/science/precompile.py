"""Compile the kernels ahead of need, by correcting made-up stars."""

import json
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import IO, Any, NamedTuple

import numpy as np

from arc2lake.codes import NO_SUSPICION
from arc2lake.instrument import Drifts, Instrument
from arc2lake.science.channel import channel_from, learn_prior
from arc2lake.science.correction import Method
from arc2lake.science.cotrend import detrend
from arc2lake.science.cotrend.design import Basis
from arc2lake.science.cotrend.ensemble import FEWEST_STARS
from arc2lake.science.joining.binning import Corrected
from arc2lake.science.joining.fit import join
from arc2lake.science.jumps import dropout, eclipses, lookalikes, models
from arc2lake.science.numerics import arrays, kernel_cache
from arc2lake.science.points import Points
from arc2lake.science.star import Channel, Star
from arc2lake.settings import Resolved

_CADENCE = np.arange(1500)
_VECTORS = np.array([np.sin(_CADENCE / 400), np.cos(_CADENCE / 300)])
_STAGES = "jumps", "vectors", "jitter", "roll", "crowding"


class Helper(NamedTuple):
    pipe: IO[bytes] | None  # None if none is needed

    def tell(self, job: Resolved, *, has_vectors: bool) -> None:
        """Name a job's stages, which are known only once its files have been read."""
        switches = {name: getattr(job, name) for name in ("jumps", "detrend", "pointing", "prior")}
        if self.pipe:
            with suppress(OSError):  # if it has died, the job compiles all for itself
                self.pipe.write(json.dumps([job.stages, switches | {"cbvs": has_vectors}]).encode() + b"\n")


def _star(seed: int) -> Star:
    """With a dropout and a flare, and noise that grows beside the flare, so that every branch is taken."""
    noise = np.random.default_rng(seed).standard_normal(_CADENCE.size) * np.where(abs(_CADENCE - 1000) < 30, 3, 1)
    flare = (_CADENCE >= 1000) * np.exp(-abs(_CADENCE - 1000) / 3)
    flux = 1e4 + noise + seed * _VECTORS[0] + 60 * flare - 30 * (_CADENCE >= 500)
    shift = np.where(_CADENCE % 100, _CADENCE % 12 / 12, np.nan)
    star = Star(seed, 0, 1 / 48, _CADENCE / 48, flux, np.ones(flux.size), flux, np.zeros(flux.size, "int32"))
    return star._replace(extras={"pos_corr1": shift, "pos_corr2": shift**2})


def _method(stages: Iterable[str], **settings: Any) -> Method:
    defaults: dict[str, Any] = {"max_cbvs": 8, "prior": "paper", "quality_mask": 0, "instrument": Instrument()}
    return Method(Resolved(stages=tuple(stages), **defaults | settings))


def _last_of_jumps() -> None:
    """The kernels that a search reaches last, which need none of those before them."""
    flux = _star(0).flux
    eclipses.find_eclipses(flux, np.isfinite(flux), 1.0, 2.0)
    arrays.widen(np.isfinite(flux), 1, 1)
    models.rise_and_decay(9, 0.5, 1, 1.0, 1.0, 1.0)
    dropout.measure(np.eye(20), np.ones(20), 5, -1.0, 2.0)
    lookalikes.context_distance(flux, 50, 6)


def all_kernels() -> None:
    stars = [_star(seed) for seed in range(FEWEST_STARS)]
    method = _method(("jumps", "vectors", "crowding"), prior="ensemble")
    with helper() as second:
        second.tell(_method(_STAGES).settings, has_vectors=True)
        channel = channel_from(_VECTORS, len(_VECTORS), stars[0].bins)
        assert channel
        method.correct(stars[0], channel)
        method.correct(stars[0], replace(channel, prior=learn_prior(method, stars, channel)))
        _method(_STAGES).correct(stars[0], channel)
        _join(method, channel)


def _join(method: Method, channel: Channel) -> None:
    stars = [_star(seed)._replace(time=40 * seed + _CADENCE / 48) for seed in (1, 2)]
    spans = [Corrected.of(method, star, channel, vars(method.correct(star, channel)), NO_SUSPICION) for star in stars]
    join(spans, Instrument(), Drifts())


@contextmanager
def helper() -> Iterator[Helper]:
    """If nothing is compiled yet, a second process starts on the later stages, while the job compiles the first."""
    if kernel_cache.holds("metrics") or not kernel_cache.writable_folder():
        yield Helper(None)
        return
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-P", "-m", __name__], bufsize=0, **pipes) as process:
        try:
            yield Helper(process.stdin)
        finally:
            process.kill()


def later_stages(stages: list[str], switches: dict[str, Any]) -> None:
    """Compile the kernels of a job with these stages and settings. It will itself begin with the roll or the jumps."""
    star = _star(0)
    channel = Channel(_VECTORS, np.zeros(_CADENCE.size, bool))
    if switches["detrend"] and switches["cbvs"]:  # the job gets to these last
        design = Basis(_VECTORS).on(np.ones(_CADENCE.size, bool))
        detrend.model_variance(design, np.eye(2))
        detrend.metrics_by_k(design, Points.of(star.flux, np.ones(_CADENCE.size, bool)), np.eye(2))
    from_jumps = [stage for stage in stages[stages.index("jumps") :] if stage != "drift"]  # which needs the roll
    _method(from_jumps, **switches | {"jumps": False}).correct(star, channel)
    if switches["jumps"]:
        _last_of_jumps()
    _method(stages, **switches).correct(star, channel)


if __name__ == "__main__":
    _method(["jumps", "vectors"], jumps=False, detrend=False).correct(_star(0), None)  # every job needs the metrics
    for line in sys.stdin:
        later_stages(*json.loads(line))
