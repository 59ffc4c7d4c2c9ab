"""Every variable of the lake. The stores, and the tables in docs/reference/lake.md, are made from this file.

Words in braces are filled in for each product. A group records which variables it has, so a new one needs no migration.
"""

import math
from collections.abc import Callable, Iterable
from enum import IntEnum, IntFlag
from typing import Any, Literal, NamedTuple

import numpy as np

from arc2lake import codes
from arc2lake.missions import Product, Span

LAYOUT_VERSION = 3  # adding a variable does not change it
SHARD_STARS = 256
CHUNK_STARS = 16
SKETCH_BINS = 96  # in the summary of a corrected curve that its receipt keeps

STAR = ("target",)
CUBE = ("target", "cadence")
FLUX = "electron/s"


class Variable(NamedTuple):
    dims: tuple[str, ...]
    dtype: str
    units: str
    long_name: str
    flags: type[IntEnum] | type[IntFlag] | None = None
    is_coordinate: bool = False
    applies_to: Callable[[Product], bool] | None = None  # if not every product has it
    relative_to: str = ""  # the curve by whose median it is divided when spans are stitched, if that is not itself
    is_indexed: bool = False  # whether the index holds it for each star, so that a reader can warn at no cost
    bits: int = 0  # of each value's mantissa that are stored, if not all. What is rounded off would not compress
    # Before compression. Shuffling whole bytes is twice as fast as shuffling bits, but makes a flux 7% larger.
    shuffle: Literal["bitshuffle", "shuffle"] = "bitshuffle"

    @property
    def fill(self) -> Any:
        """What an unwritten chunk reads as."""
        if self.flags is codes.Status:
            return int(codes.Status.PENDING)
        return {"f": math.nan, "b": False, "U": ""}.get(np.dtype(self.dtype).kind, 0)

    @property
    def attributes(self) -> dict[str, Any]:
        attributes: dict[str, Any] = {"units": self.units, "long_name": self.long_name}
        if self.flags:
            attributes |= {
                "flag_masks" if issubclass(self.flags, IntFlag) else "flag_values": list(map(int, self.flags)),
                "flag_meanings": " ".join(codes.names(self.flags)),
            }
        return attributes


Table = dict[str, Variable]


def named(table: Table, product: Product) -> Table:
    """The table as one product's groups have it."""
    telescope = product.telescope
    unit, part = telescope.detector_numbers
    words = {
        "catalog": product.catalog.title,
        "cadence": product.cadence_name,
        "flags": product.reader.columns.get("quality", "quality"),
        "telescope": telescope.name,
        "zero": f"{telescope.time_zero:.0f}",
        "mag": telescope.magnitude,
        "channel": telescope.channel_meaning,
        "unit": unit.name,
        "unit_meaning": unit.meaning,
        "part": part.name,
        "part_meaning": part.meaning,
    }
    return {
        name.format_map(words): variable._replace(
            long_name=variable.long_name.format_map(words),
            units="1" if product.reader.is_normalised and variable.units == FLUX else variable.units,
        )
        for name, variable in table.items()
        if variable.applies_to is None or variable.applies_to(product)
    }


def _has_open_spans(product: Product) -> bool:
    return not product.fixed_spans


def _has_months(product: Product) -> bool:
    return product.has_months


def _is_from_pixels(product: Product) -> bool:
    return bool(product.pixels)


def _has_spike_vectors(product: Product) -> bool:
    return product.telescope.has_spike_vectors


def shard_stars(span: Span) -> int:
    """Fewer where cadences are short, so that a shard takes about the same memory."""
    return SHARD_STARS if span.exptime >= 600 else 64 if span.exptime >= 100 else CHUNK_STARS


def cubes(table: Table) -> Table:
    """The variables that are written a shard at a time."""
    return {name: variable for name, variable in table.items() if variable.dims == CUBE}


TARGET = Variable(STAR, "int64", "1", "{catalog} number")
CADENCE = Variable(("cadence",), "int32", "1", "{cadence} number (CADENCENO)")
CHANNEL = Variable(STAR, "int16", "1", "{channel}")
MAGNITUDE = Variable(STAR, "float64", "mag", "{telescope} magnitude")
VECTOR = Variable(("vector",), "int16", "1", "number of the basis vector")


def _monthly(dtype: str, long_name: str) -> Variable:
    return Variable(("target", "month"), dtype, "1", long_name, applies_to=_has_months)


# Each of a star's files, in order of time. The star's own `crowdsap` and `flfrcsap` are those of the first.
MONTHS: Table = {
    "month_first_cadence": _monthly("int32", "first cadence of each of the star's files; 0 beyond the last"),
    "month_last_cadence": _monthly("int32", "last cadence of each file"),
    "month_data_release": _monthly("int16", "data release of each file"),
    "month_crowdsap": _monthly("float64", "crowdsap of each file"),
    "month_flfrcsap": _monthly("float64", "flfrcsap of each file"),
}


def _of_pixels(dim: str, dtype: str, units: str, long_name: str, flags: Any = None) -> Variable:
    return Variable((dim,), dtype, units, long_name, flags, applies_to=_is_from_pixels)


STAMPS: Table = {
    "aperture": _of_pixels("target", "uint8", "1", "which pixels were summed", codes.Aperture),
    "stamp_doubts": _of_pixels("target", "uint16", "1", "the bits of suspect_reasons that the pixels give"),
    "stamp_row": _of_pixels("target", "float64", "pixel", "row of the star in its stamp, from 0"),
    "stamp_column": _of_pixels("target", "float64", "pixel", "column of the star in its stamp, from 0"),
    "stamp_checksum": _of_pixels("target", "uint32", "1", "CRC-32 of the pixel file, once it is unpacked"),
}
PIXELS: Table = {  # the stars' median images, one after another
    "pixel_target": _of_pixels("pixel", "int64", "1", "star whose stamp has the pixel"),
    "pixel_row": _of_pixels("pixel", "int16", "pixel", "row of the pixel in that stamp"),
    "pixel_column": _of_pixels("pixel", "int16", "pixel", "column of the pixel in that stamp"),
    "pixel_flux": _of_pixels("pixel", "float32", FLUX, "median flux of the pixel, less the sky"),
    "pixel_summed": _of_pixels("pixel", "bool", "1", "the pixel is in the aperture"),
}
RAW: Table = {
    "target": TARGET,
    "cadence": CADENCE,
    "time": Variable(CUBE, "float64", "d", "barycentric time, BJD - {zero} (TDB)", shuffle="shuffle"),
    "sap_flux": Variable(CUBE, "float32", FLUX, "aperture photometry flux"),
    "sap_flux_err": Variable(
        CUBE, "float32", FLUX, "uncertainty of the aperture photometry flux", relative_to="sap_flux"
    ),
    "pdcsap_flux": Variable(CUBE, "float32", FLUX, "flux as corrected by the mission (PDC)"),
    "quality": Variable(CUBE, "int32", "1", "{flags} bits", shuffle="shuffle"),
    "pos_corr1": Variable(CUBE, "float32", "pixel", "shift of the star in column (POS_CORR1)", shuffle="shuffle"),
    "pos_corr2": Variable(CUBE, "float32", "pixel", "shift of the star in row (POS_CORR2)", shuffle="shuffle"),
    "channel": CHANNEL,
    "{unit}": Variable(STAR, "int16", "1", "{unit_meaning}"),
    "{part}": Variable(STAR, "int16", "1", "{part_meaning}"),
    "{mag}": MAGNITUDE,
    "ra": Variable(STAR, "float64", "deg", "right ascension (ICRS)"),
    "dec": Variable(STAR, "float64", "deg", "declination (ICRS)"),
    "teff": Variable(STAR, "float64", "K", "effective temperature"),
    "logg": Variable(STAR, "float64", "log(cm/s2)", "surface gravity"),
    "crowdsap": Variable(STAR, "float64", "1", "share of the aperture's flux that is the target's"),
    "flfrcsap": Variable(STAR, "float64", "1", "share of the target's flux that is in the aperture"),
    "data_release": Variable(STAR, "int16", "1", "data release; 0 if the file gives none"),
    "first_cadence": Variable(STAR, "int32", "1", "first cadence of the star's file", applies_to=_has_open_spans),
    "last_cadence": Variable(STAR, "int32", "1", "last cadence of the star's file", applies_to=_has_open_spans),
    **MONTHS,
    **STAMPS,
    **PIXELS,
}
# Every raw group has these cubes, which are fill where a product has no such column. The other cubes are extras: a
# group has those that were read for any of its stars.
CORE_CURVES = ("time", "sap_flux", "sap_flux_err", "pdcsap_flux", "quality")
EXTRAS = tuple(name for name in cubes(RAW) if name not in CORE_CURVES)
POSITIONS = ("pos_corr1", "pos_corr2")


def extras_of(product: Product) -> list[str]:
    return sorted(name for name in product.reader.columns if name not in CORE_CURVES)


def rounded_in(product: Product) -> tuple[str, ...]:
    """The extras that are kept only as finely as a join needs them, and so are not given out with a star."""
    return POSITIONS if product.reader.position_step else ()


def raw_with(extras: Iterable[str]) -> Table:
    """The variables of a raw group that has these extras."""
    curves = {*CORE_CURVES, *extras}
    return {name: variable for name, variable in RAW.items() if variable.dims != CUBE or name in curves}


CBV: Table = {
    "channel": CHANNEL._replace(dims=("channel",)),
    "vector": VECTOR,
    "cadence": CADENCE,
    "vectors": Variable(("channel", "vector", "cadence"), "float32", "1", "co-trending basis vectors"),
    "data_release": Variable(("channel",), "int16", "1", "data release; 0 if derived or not given"),
    "n_stars": Variable(("channel",), "int32", "1", "stars that derived vectors were made from; 0 if ingested"),
}
SPIKES: Table = {  # beside the others, if any channel has them
    "spike": Variable(("spike",), "int16", "1", "number of the spike vector"),
    "spike_vectors": Variable(("channel", "spike", "cadence"), "float32", "1", "vectors of brief, shared events"),
}

_STAGE = ("target", "stage")
_BY_K = ("target", "k")
_EVENT = ("event",)
EVERY_RUN: Table = {
    "target": TARGET,
    "cadence": CADENCE,
    "stage": Variable(("stage",), "str", "1", "stage of the correction"),
    "channel": CHANNEL._replace(is_coordinate=True),
    "{mag}": MAGNITUDE._replace(is_coordinate=True),
    "flux": Variable(CUBE, "float32", FLUX, "corrected flux, on the scale of PDCSAP"),
    "flux_err": Variable(CUBE, "float32", FLUX, "independent noise of the corrected flux", relative_to="flux"),
    "trend_err": Variable(CUBE, "float32", FLUX, "uncertainty of what was removed", relative_to="flux", bits=8),
    "status": Variable(STAR, "uint8", "1", "how the correction ended", codes.Status, is_indexed=True),
    "sigma": Variable(_STAGE, "float64", "ppm", "point-to-point scatter"),
    "range": Variable(_STAGE, "float64", "ppm", "range from the 5th to the 95th percentile"),
    "cdpp": Variable(_STAGE, "float64", "ppm", "6.5-hour CDPP proxy"),
    "suspect": Variable(STAR, "bool", "1", "there is a reason to distrust the corrected flux"),
    "suspect_reasons": Variable(STAR, "uint16", "1", "the reasons for suspect", codes.Suspicion, is_indexed=True),
    "sigma_rose": Variable(STAR, "bool", "1", "the correction raised the scatter by over 10%"),
    "noise_rose": Variable(STAR, "bool", "1", codes.NOISE_ROSE, is_indexed=True),
    "added_noise": Variable(STAR, "float32", "ppm", "point-to-point noise that detrending put in"),
    "residual_correlation": Variable(STAR, "float32", "1", "mean absolute correlation with the channel's other stars"),
    "jump_total": Variable(STAR, "float32", "ppm", "sum of the heights of the removed dropouts"),
    "pdc_disagreement": Variable(STAR, "float32", "ppm", "standard deviation of our flux less PDCSAP"),
}
# A run also has the variables of each of its stages.
JUMPS: Table = {
    "model": Variable(("model",), "str", "1", "model of a discontinuity"),
    "jump_flux": Variable(CUBE, "float32", FLUX, "SAP flux with dropouts removed"),
    "n_jumps": Variable(STAR, "int16", "1", "number of dropouts removed"),
    "event_target": Variable(_EVENT, "int64", "1", "star with the discontinuity"),
    "event_cadence": Variable(_EVENT, "int32", "1", "first cadence after the discontinuity"),
    "event_class": Variable(_EVENT, "uint8", "1", "model with the lowest BIC", codes.Kind),
    "event_amplitude": Variable(_EVENT, "float32", FLUX, "height of that model; negative for a fall"),
    "event_lasting": Variable(_EVENT, "float32", FLUX, "height of a dropout once it has recovered"),
    "event_lasting_err": Variable(_EVENT, "float32", FLUX, "uncertainty of the lasting height"),
    "event_significance": Variable(_EVENT, "float32", "1", "signal-to-noise ratio of that model"),
    "event_delta_bic": Variable(("event", "model"), "float32", "1", "BIC above the lowest; infinite if ruled out"),
    "event_corrected": Variable(_EVENT, "bool", "1", "the discontinuity was removed"),
    "event_verdict": Variable(_EVENT, "uint8", "1", "why it was removed or left", codes.Verdict),
}
VECTORS: Table = {
    "vector": VECTOR,
    "k": Variable(("k",), "int16", "1", "number of basis vectors in the fit"),
    "prior": Variable(STAR, "uint8", "1", "prior on the weights", codes.PriorUsed, is_indexed=True),
    "n_cbv": Variable(STAR, "int16", "1", "number of basis vectors removed, K"),
    "n_spikes": Variable(STAR, "int16", "1", "number of spike vectors removed", applies_to=_has_spike_vectors),
    "n_outliers": Variable(STAR, "int32", "1", "number of extreme outliers left out of the fit, and kept in the flux"),
    "n_uncovered": Variable(STAR, "int32", "1", "number of cadences that have no flux because the vectors lack them"),
    "slow_share": Variable(STAR, "float32", "1", "share of the fit that takes slow changes for the star's own"),
    "weights": Variable(("target", "vector"), "float64", FLUX, "weights of the chosen fit, on the scale of SAP"),
    "weights_err": Variable(("target", "vector"), "float64", FLUX, "posterior standard deviation of the weights"),
    "weights_by_k": Variable(("target", "k", "vector"), "float32", FLUX, "weights of the fit with each K"),
    "sigma_by_k": Variable(_BY_K, "float32", "ppm", "point-to-point scatter of the fit with each K"),
    "range_by_k": Variable(_BY_K, "float32", "ppm", "range of the fit with each K"),
}
POINTING: Table = {
    "pointing": Variable(
        CUBE, "float32", FLUX, "what the pointing stage removed, on the scale of PDCSAP", relative_to="flux"
    ),
    "pointing_status": Variable(STAR, "uint8", "1", "what the pointing stage did", codes.Pointing, is_indexed=True),
}
RESULT: Table = EVERY_RUN | JUMPS | VECTORS | POINTING


def events(table: Table) -> Table:
    return {name: variable for name, variable in table.items() if variable.dims[0] == "event"}


def per_star(table: Table) -> Table:
    """What the correction of one star gives. The others come from its header, or need the whole channel."""
    own = (name for name in table if name not in ("target", "residual_correlation") and not table[name].is_coordinate)
    return {name: table[name] for name in own if table[name].dims[0] == "target"}


def axes(vectors: int) -> dict[str, np.ndarray]:
    counts = np.arange(1, vectors + 1)
    return {"stage": np.array(codes.STAGES), "model": np.array(codes.names(codes.Kind)), "vector": counts, "k": counts}


def blank(table: Table, stars: int, vectors: int, cadences: int, *, wide: bool = False) -> dict[str, np.ndarray]:
    """Fill values for some stars' results and sketches. `wide` arrays have 64 bits, in place of the stored types."""
    sizes = {"target": stars, "cadence": cadences} | {name: len(values) for name, values in axes(vectors).items()}
    arrays = {
        name: np.full([sizes[dim] for dim in one.dims], one.fill, None if wide else one.dtype)
        for name, one in per_star(table).items()
    }
    return arrays | {"sketch": np.full((stars, SKETCH_BINS), np.nan, None if wide else "float32")}


def _trial(units: str, long_name: str, dtype: str = "float64") -> Variable:
    return Variable(("trial",), dtype, units, long_name)


TRIAL: Table = {
    "trial": _trial("1", "number of the trial", "int32"),
    "target": _trial("1", TARGET.long_name, "int64"),
    "{mag}": MAGNITUDE._replace(dims=("trial",)),
    "n_cbv": _trial("1", "K with the signal in", "int16"),
    "pearson": _trial("1", "correlation of the recovered signal with the injected one"),
    "added_noise": _trial("ppm", "point-to-point noise added to the recovered signal"),
    "recovered_share": _trial("1", "slope of the recovered signal against the injected one"),
    "rms_error": _trial("ppm", "standard deviation of recovered less injected"),
    "range_pdc_over_arc2": _trial("1", "range of PDC over ours, in the star without the signal"),
}
JOINED_TRIAL: Table = {  # these are not stored
    **{name: TRIAL[name] for name in ("trial", "target", "{mag}", "pearson", "recovered_share", "rms_error")},
    "n_spans": _trial("1", "number of quarters, sectors or campaigns that were joined", "int16"),
    "period": _trial("d", "period of the injected wave"),
    "size": _trial("ppm", "standard deviation of the injected signal"),
    "relative_error": _trial("1", "scatter of recovered less injected, over that of the signal"),
    "stitched_error": _trial("1", "that error if each span is divided by its median, and not joined"),
    "stated_error": _trial("ppm", "root mean square of trend_err"),
    "suspect": _trial("1", "the joined curve with the signal in is suspect", "bool"),
}
_SURVIVAL: Table = {
    "period": _trial("d", "period of the injected sinusoid"),
    "amplitude": _trial("ppm", "amplitude of the injected sinusoid"),
    "recovered_period": _trial("d", "period of the best sinusoid in the recovered signal"),
}
JOINED_SURVIVAL: Table = _SURVIVAL | {
    "span_share": _trial("1", "recovered_share in one span, without the join"),
    "span_period": _trial("d", "recovered_period in that span"),
}
_LONE_SIGNAL: Table = {
    "epoch": _trial("d", "time of the signal's extreme, BJD - {zero}"),
    "duration": _trial("d", "time for which the signal exceeds a tenth of its size"),
    "size": _trial("ppm", "height or depth of the signal"),
    "moved": _trial("1", "by how much jump correction moved across the signal, over its size"),
}
TRIALS: dict[str, Table] = {
    "sinusoids": {
        "frequency": _trial("1/d", "frequency of the best sinusoid in the injected signal"),
        "amplitude": _trial("ppm", "amplitude of the best sinusoid in the injected signal"),
        "recovered_frequency": _trial("1/d", "frequency of the best sinusoid in the recovered signal"),
        "recovered_amplitude": _trial("ppm", "amplitude of the best sinusoid in the recovered signal"),
    },
    "slow_waves": {
        "period": _trial("d", "period of the injected sinusoid"),
        "amplitude": _trial("ppm", "amplitude of the injected sinusoid"),
        "relative_error": _trial("1", "scatter of recovered less injected, over that of the signal"),
        "rough_error": _trial("1", "that error less a smooth curve, over the star's noise"),
    },
    "survival": _SURVIVAL,
    "transits": {
        **{
            f"{prefix}{name}": _trial(units, f"{origin} {meaning}")
            for prefix, origin in (("", "injected"), ("recovered_", "fitted"))
            for name, units, meaning in (
                ("epoch", "d", "time of mid-transit, BJD - {zero}"),
                ("period", "d", "orbital period"),
                ("depth", "ppm", "squared radius ratio"),
                ("duration", "d", "duration from first to last contact"),
            )
        },
        "n_transits": _trial("1", "transits observed", "int16"),
        "n_damaged": _trial("1", "transits across which jump correction moved by over 30% of the depth", "int16"),
    },
    "steps": {
        "step_cadence": _trial("1", "first cadence after the step", "int32"),
        "height": _trial("1", "height of the step over the point-to-point scatter"),
        "detected": _trial("1", "an event was found at the step", "bool"),
        "corrected": _trial("1", "the step was removed to within 35% of its height", "bool"),
    },
    "dropouts": {
        "step_cadence": _trial("1", "cadence in which the cosmic ray struck", "int32"),
        "height": _trial("1", "height of the fall over the point-to-point scatter; negative"),
        "lasting_share": _trial("1", "share of the fall that never recovers"),
        "lasting_error": _trial("1", "error left 3 to 6 days later, over the height"),
    },
    **dict.fromkeys(("flares", "eclipses", "long_transits", "comets"), _LONE_SIGNAL),
}
