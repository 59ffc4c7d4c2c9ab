"""The statistics of injection trials, beside the paper's."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

DAMAGED = 0.1  # of a lone signal's size
KEPT = 0.2  # the largest error, over a slow wave's own scatter
WRONG_PERIOD = 0.1  # the relative error from which a period counts as wrong


class Statistic(NamedTuple):
    test: str
    name: str
    ours: str
    paper: str = ""


def _share(holds: np.ndarray) -> str:
    return f"{holds.mean():.1%} of {holds.size:,}" if holds.size else "no trials"


def _median(values: np.ndarray, form: str) -> str:
    known = values[np.isfinite(values)]
    return form.format(np.median(known)) if known.size else "no trials"


def statistics(test: str, trials: Mapping[Any, Any]) -> list[Statistic]:
    """The paper's figures are those of its sections 4.1 and 4.2. Programs find a row of `report` by its name."""
    columns = {name: np.asarray(trials[name]) for name in trials}
    # A function's trials may have any label, so the columns say what was measured.
    by_column = {
        "span_share": _of_survival,
        "stitched_error": _of_joined,
        "n_transits": _of_transits,
        "recovered_period": _of_survival,
        "rough_error": _of_slow_waves,
        "detected": _of_steps,
        "lasting_error": _of_dropouts,
        "moved": _of_lone,
    }
    describe = next((describe for name, describe in by_column.items() if name in columns), _of_any_signal)
    rows = list(describe(columns))
    if describe in (_of_transits, _of_slow_waves, _of_any_signal):  # doing nothing would preserve every signal
        rows.append(("median R of PDC / R of ARC2", _median(columns["range_pdc_over_arc2"], "{:.2f}"), "0.94"))
    return [Statistic(test, *row) for row in rows]


def _of_any_signal(trials: Mapping[str, np.ndarray]) -> Iterator[tuple[str, str, str]]:
    as_in_paper = "frequency" in trials
    yield "Pearson P > 0.9", _share(trials["pearson"] > 0.9), "83%" if as_in_paper else ""
    yield "added noise < 100 ppm", _share(trials["added_noise"] < 100), "92%" if as_in_paper else ""
    yield "median share of the signal recovered", _median(trials["recovered_share"], "{:.3f}"), ""
    if as_in_paper:
        frequency, amplitude = (
            np.abs(trials[f"recovered_{name}"] - trials[name]) for name in ("frequency", "amplitude")
        )
        is_close = (frequency < 0.05) & (amplitude < 1000)
        yield "frequency within 0.05/d, amplitude within 1 ppt", _share(is_close), "over 80%"


def _of_slow_waves(trials: Mapping[str, np.ndarray]) -> Iterator[tuple[str, str, str]]:
    yield "kept, with an error under 20% of the signal", _share(trials["relative_error"] < KEPT), ""
    yield "distorted by more than the star's noise", _share(trials["rough_error"] > 1), ""
    yield "median share of the signal recovered", _median(trials["recovered_share"], "{:.3f}"), ""


def has_wrong_period(trials: Any) -> Any:
    return ~(abs(trials["recovered_period"] / trials["period"] - 1) <= WRONG_PERIOD)


def _of_survival(trials: Mapping[str, np.ndarray]) -> Iterator[tuple[str, str, str]]:
    yield "of which over half is recovered", _share(trials["recovered_share"] > 0.5), ""
    yield f"recovered period over {WRONG_PERIOD:.0%} out", _share(has_wrong_period(trials)), ""


def _of_joined(trials: Mapping[str, np.ndarray]) -> Iterator[tuple[str, str, str]]:
    errors = trials["relative_error"]
    yield "median error, over the signal's scatter", _median(errors, "{:.2f}"), ""
    yield "the same if spans are stitched by their medians", _median(trials["stitched_error"], "{:.2f}"), ""
    yield "with an error under a half", _share(errors < 0.5), ""
    yield "of the others, marked as suspect", _share(trials["suspect"][~(errors < 0.5)]), ""
    yield "median error over trend_err", _median(trials["rms_error"] / trials["stated_error"], "{:.2f}"), ""


def _of_transits(trials: Mapping[str, np.ndarray]) -> Iterator[tuple[str, str, str]]:
    count = int(trials["n_transits"].sum())
    damaged = trials["n_damaged"].sum() / max(count, 1)
    yield "transits damaged by jump correction", f"{damaged:.2%} of {count:,}", "about 2%"
    yield "light curves with a damaged transit", _share(trials["n_damaged"] > 0), "10%"
    seconds = 86400 * np.abs(trials["recovered_epoch"] - trials["epoch"])
    yield "median error in epoch", _median(seconds, "{:.2g} s"), "minimal"
    for name in ("period", "depth", "duration"):
        errors = np.abs(trials[f"recovered_{name}"] / trials[name] - 1)
        yield f"median relative error in {name}", _median(errors, "{:.1e}"), "minimal"


def _of_steps(trials: Mapping[str, np.ndarray]) -> Iterator[tuple[str, str, str]]:
    height = np.abs(trials["height"])
    for low, high, paper in ((0, 3, ""), (3, 5, ""), (5, 10, "90% of the largest")):
        in_band = (height >= low) & (height < high)
        yield f"steps of {low} to {high} σ corrected", _share(trials["corrected"][in_band]), paper
    missed = ~trials["corrected"][height >= 3]
    yield "steps over 3 σ not detected", _share(missed & ~trials["detected"][height >= 3]), ""
    yield "steps over 3 σ detected but left", _share(missed & trials["detected"][height >= 3]), ""


def _of_dropouts(trials: Mapping[str, np.ndarray]) -> Iterator[tuple[str, str, str]]:
    yield "lasting error over a quarter of the height", _share(trials["lasting_error"] > 0.25), ""
    yield "median lasting error, over the height", _median(trials["lasting_error"], "{:.3f}"), ""


def _of_lone(trials: Mapping[str, np.ndarray]) -> Iterator[tuple[str, str, str]]:
    yield "moved by over a tenth of their size", _share(trials["moved"] > DAMAGED), ""
    yield "the most that one moved, over its size", f"{trials['moved'].max():.2f}", ""
