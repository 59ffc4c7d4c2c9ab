"""Correct one light curve from arrays, with no lake and no cluster."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from arc2lake import mission
from arc2lake.errors import UsageError
from arc2lake.lake import results, schema
from arc2lake.science.channel import channel_from
from arc2lake.science.correction import Method
from arc2lake.science.star import Star
from arc2lake.settings import Settings

MOST_CADENCES = 200_000


def correct_light_curve(
    flux: ArrayLike,
    cbvs: ArrayLike | None = None,
    *,
    time: ArrayLike | None = None,
    cadence: ArrayLike | None = None,
    flux_err: ArrayLike | None = None,
    quality: ArrayLike | None = None,
    crowdsap: float = 1.0,
    flfrcsap: float = 1.0,
    target: int = 0,
    settings: Settings | None = None,
) -> xr.Dataset:
    """Correct one quarter of one star. The result has the lake's variables, and one row for each row of `flux`.

    Args:
        flux: SAP flux (N,). Missing values are NaN or masked.
        cbvs: Basis vectors (M, N) on the same rows. Without them, only jumps are corrected.
        time: BKJD (N,).
        cadence: Cadence numbers (N,). Without them, gaps are found from `time`; without either, rows are consecutive.
        flux_err, quality: SAP_FLUX_ERR and SAP_QUALITY (N,).
        crowdsap, flfrcsap: The header's crowding keywords.
        target: The KIC number, if the settings have masks for particular stars.
        settings: As for `correct`, but with no ensemble to learn from.
    """
    settings = settings or Settings(detrend=cbvs is not None)
    values = _plain(flux)
    if values.ndim != 1 or not values.size:
        raise UsageError(f"flux must be one curve, not an array of shape {values.shape}")
    _check(
        settings,
        target,
        has_cbvs=cbvs is not None,
        has_time=time is not None,
        has_cadence=cadence is not None,
        has_quality=quality is not None,
    )

    def column(name: str, given: ArrayLike | None) -> np.ndarray:
        array = np.full(values.size, np.nan) if given is None else _plain(given)
        if array.shape[-1:] != values.shape or array.ndim > 1 + (name == "cbvs"):
            raise UsageError(
                f"{name} has shape {array.shape}, but its last axis must match the {values.size} rows of flux"
            )
        return array

    times = column("time", time)
    numbers = _cadences_from(times) if cadence is None else np.nan_to_num(column("cadence", cadence)).astype(int)
    places = numbers - numbers[0]
    if (np.diff(places) < 1).any() or places[-1] >= MOST_CADENCES:
        raise UsageError("the rows must be long cadences of one quarter, in order and each once")

    def on_grid(array: np.ndarray) -> np.ndarray:
        grid = np.full((*array.shape[:-1], places[-1] + 1), np.nan)
        grid[..., places] = array
        return grid

    clock = on_grid(places * mission.CADENCE_DAYS if time is None else times)
    bits = np.nan_to_num(on_grid(column("quality", quality))).astype("int32")
    errors = on_grid(column("flux_err", flux_err))
    star = Star(
        target, int(numbers[0]), clock, on_grid(values), errors, np.full(clock.size, np.nan), bits, crowdsap, flfrcsap
    )
    channel = channel_from(np.atleast_2d(on_grid(column("cbvs", cbvs))), settings.vectors) if settings.detrend else None
    result = Method(settings).correct(star, channel)

    variables: dict[str, Any] = {}
    for name, variable in results.PER_STAR.items():
        data = np.asarray(getattr(result, name))
        variables[name] = (
            variable.dims[1:],
            data[places] if variable.dims == schema.CUBE else data,
            variable.attributes,
        )
    events = results.event_table(results.event_rows(star, result.events))
    variables |= {name: (variable.dims, events[name], variable.attributes) for name, variable in results.EVENTS.items()}
    return xr.Dataset(variables, {"cadence": numbers, "time": ("cadence", times), **results.axes(settings.vectors)})


def _check(
    settings: Settings, target: int, *, has_cbvs: bool, has_time: bool, has_cadence: bool, has_quality: bool
) -> None:
    """A setting that could not take effect must not be dropped in silence."""
    if settings.uses_ensemble:
        raise UsageError("an ensemble prior and derived CBVs need a lake of stars")
    needs = {
        "detrending needs cbvs": settings.detrend and not has_cbvs,
        "ephemerides need time": settings.ephemerides and not has_time,
        "excluded ranges need cadence": settings.exclude and not has_cadence,
        "a quality mask needs quality": settings.quality_mask and not has_quality,
        "masks for particular stars need target": not target and settings.for_targets(()) != settings,
    }
    if unmet := [need for need, is_unmet in needs.items() if is_unmet]:
        raise UsageError("; ".join(unmet))


def _plain(values: Any) -> np.ndarray:
    """Floats with NaN for masked values, from NumPy's and astropy's masked arrays, quantities and times."""
    if hasattr(values, "jd"):
        values = values.tdb.jd1 - mission.BKJD_ZERO + values.tdb.jd2
    array = np.array(getattr(values, "unmasked", values), float)
    if isinstance(mask := getattr(values, "mask", None), np.ndarray):
        array[mask] = np.nan
    return array


def _cadences_from(time: np.ndarray) -> np.ndarray:
    """Rows without a time count as one cadence each."""
    timed = np.flatnonzero(np.isfinite(time))
    steps = np.ones(time.size, int)
    steps[timed[1:]] += np.round(np.diff(time[timed]) / mission.CADENCE_DAYS).astype(int) - np.diff(timed)
    return np.cumsum(steps) - 1
