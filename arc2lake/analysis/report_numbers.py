"""The numbers of a report: those of all the spans of one kind together, and those of each."""

import math
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from arc2lake import codes
from arc2lake.analysis import trial_statistics
from arc2lake.analysis.datasets import METRICS, flat_events, stored_injections
from arc2lake.analysis.export import flat_metrics
from arc2lake.lake import harm, injections
from arc2lake.lake.arrays import open_dataset
from arc2lake.lake.groups import Group
from arc2lake.missions import Span

STARS_FOR_EACH_REASON = 2
MOST_LISTED = 100
MOST_IN_DOUBT = 20


class Part(NamedTuple):
    """Groups of one product and cadence length."""

    groups: list[Group]
    numbers: dict[str, Any]
    stars: pd.DataFrame
    events: pd.DataFrame
    trials: dict[str, xr.Dataset]


def part_of(groups: list[Group]) -> Part:
    span = groups[0].span
    word = groups[0].span.product.span_word
    tables = list(map(_with_doubts, groups))
    everything = pd.concat(tables, ignore_index=True)
    stars = everything[everything["status"] == "ok"]
    events = pd.concat(map(_events, groups), ignore_index=True)
    method = groups[0].attributes()["method_version"]
    trials = _trials(groups, method)
    failed = everything[~everything["status"].isin(["ok", "not_selected"])]
    numbers = {
        "method_version": method,
        "mission": span.product.mission,
        **span.product.provenance,
        "exptime": span.exptime,
        f"{word}s": [group.span.number for group in groups],
        "settings": {group.span.node: group.attributes()["settings"] for group in groups},
        "light_curves": len(everything),
        "statuses": _counts(everything["status"]),
        "priors": _counts(stars["prior"]),
        **({"pointing": _counts(stars["pointing_status"])} if "pointing_status" in stars else {}),
        **_comparison(stars),
        "events": _counts(events["kind"]),
        "dropout_verdicts": _counts(events["verdict"][events["verdict"] != "not_a_dropout"]),
        "dropouts_removed": int(stars["n_jumps"].sum()),
        "share_with_dropouts": (stars["n_jumps"] > 0).mean(),
        "noise_rose": int(stars["noise_rose"].sum()),
        "suspect": int(stars["doubts"].map(bool).sum()),
        "noisier": _noisier(stars, word),
        "in_doubt": _in_doubt(stars, word),
        "worth_a_look": _worth_a_look(stars, word),
        "failed": failed[[word, "target", "status"]].head(MOST_LISTED).to_dict("records"),
        "injections": [
            row._asdict() for test, table in trials.items() for row in trial_statistics.statistics(test, table)
        ],
        "spans": [_of_span(group.span, table) for group, table in zip(groups, tables, strict=True)],
    }
    return Part(groups, _without_nan(numbers), stars, events, trials)


def _with_doubts(run: Group) -> pd.DataFrame:
    """The metrics, and for each star the reasons to distrust it, in words."""
    table = flat_metrics(run)
    result = open_dataset(run, chunked=False)
    names = [name for name in ("suspect_reasons", "noise_rose", "pointing_status", "prior") if name in result]
    cases = list(zip(*(result[name].values.tolist() for name in names), strict=True))
    words = {case: list(harm.explained(run.span.product, dict(zip(names, case, strict=True)))) for case in set(cases)}
    return table.assign(doubts=[words[case] for case in cases])


def _of_span(span: Span, everything: pd.DataFrame) -> dict[str, Any]:
    stars = everything[everything["status"] == "ok"]
    word = span.product.span_word
    detectors = [
        {"channel": channel, **span.telescope.detector(channel), **_headlines(theirs)}
        for channel, theirs in stars.groupby("channel")
    ]
    return {
        "node": span.node,
        word: span.number,
        "light_curves": len(everything),
        "statuses": _counts(everything["status"]),
        **_headlines(stars),
        "detectors": detectors,
        "worth_a_look": _worth_a_look(stars, word),
    }


def _headlines(stars: pd.DataFrame) -> dict[str, Any]:
    return {
        "corrected": len(stars),
        "median_cdpp": {stage: stars[f"cdpp_{stage}"].dropna().median() for stage in codes.STAGES},
        "median_n_cbv": stars["n_cbv"].median() if len(stars) else None,
        "dropouts_removed": int(stars["n_jumps"].sum()),
        "noise_rose": int(stars["noise_rose"].sum()),
        "suspect": int(stars["doubts"].map(bool).sum()),
    }


def _trials(groups: list[Group], method: int) -> dict[str, xr.Dataset]:
    """By signal. Those that measured another method than the run's are kept apart, and say so."""
    trials = {}
    for test, found in stored_injections(groups).items():
        for version, table in injections.open_together(found).load().groupby("method_version"):
            trials[test if version == method else f"{test} (method {version})"] = table
    return trials


def _events(run: Group) -> pd.DataFrame:
    table = flat_events(open_dataset(run, chunked=False))[["kind", "verdict", "corrected", "significance", "cadence"]]
    return table.to_dataframe().astype({"kind": "category", "verdict": "category"}).assign(number=run.span.number)


def _counts(values: pd.Series) -> dict[str, int]:
    return {str(value): int(count) for value, count in values.value_counts().sort_index().items() if count}


def _comparison(stars: pd.DataFrame) -> dict[str, Any]:
    def ratio(metric: str, upper: str, lower: str) -> pd.Series:
        return (stars[f"{metric}_{upper}"] / stars[f"{metric}_{lower}"]).dropna()

    return {
        "median_ppm": {
            metric: {stage: stars[f"{metric}_{stage}"].dropna().median() for stage in codes.STAGES}
            for metric in METRICS
        },
        "median_range_pdc_over_arc2": ratio("range", "pdc", "arc2").median(),
        "share_cdpp_rose": {stage: (ratio("cdpp", stage, "sap") > 1.1).mean() for stage in ("arc2", "pdc")},
        "share_sigma_rose": stars["sigma_rose"].mean(),
        "n_cbv": _counts(stars["n_cbv"]),
        "median_residual_correlation": stars["residual_correlation"].dropna().median(),
        "median_added_noise_ppm": stars["added_noise"].dropna().median(),
    }


def _noisier(stars: pd.DataFrame, word: str) -> list[dict[str, Any]]:
    """The stars with `noise_rose`, worst first."""
    stars = stars.assign(rise=stars["cdpp_arc2"] / stars["cdpp_jump"], try_ensemble=stars["prior"] == "paper")
    worst = stars[stars["noise_rose"]].sort_values("rise", ascending=False).head(MOST_IN_DOUBT)
    return list(worst[[word, "target", "cdpp_jump", "cdpp_arc2", "try_ensemble"]].to_dict("records"))


def _in_doubt(stars: pd.DataFrame, word: str) -> list[dict[str, Any]]:
    """The suspect stars: those with the most reasons first, and then the brightest, which show the most."""
    stars = stars.assign(
        reasons=stars["doubts"], count=stars["doubts"].map(len), try_ensemble=stars["prior"] == "paper"
    )
    worst = stars[stars["count"] > 0].sort_values(["count", "sigma_sap"], ascending=[False, True]).head(MOST_IN_DOUBT)
    columns = [word, "target", "reasons", "pdc_disagreement", "jump_total", "try_ensemble"]
    return list(worst.reindex(columns=columns).to_dict("records"))


def _worth_a_look(stars: pd.DataFrame, word: str) -> list[dict[str, Any]]:
    """The worst stars by each of several measures, where they are bad enough to matter."""
    unscored = pd.Series(dtype=float)
    reasons = (
        (stars["sigma_arc2"] / stars["sigma_sap"] - 1, 0.03, "σ rose by {:.0%}"),
        (stars["cdpp_arc2"] / stars["cdpp_sap"] - 1, 0.03, "CDPP rose by {:.0%}"),
        (stars.get("jump_total", unscored), 0, "jump correction moved {:,.0f} ppm"),
        (stars["n_jumps"], 1, "dropouts removed: {}"),
        (stars["residual_correlation"], 0.1, "its mean |correlation| with the channel is {:.2f}"),
    )
    found: dict[Any, list[str]] = {}
    for values, least, wording in reasons:
        for index, value in values[values > least].nlargest(STARS_FOR_EACH_REASON).items():
            found.setdefault(index, []).append(wording.format(value))
    return [
        {word: int(stars.at[index, word]), "target": int(stars.at[index, "target"]), "reasons": why}
        for index, why in found.items()
    ]


def _without_nan(value: Any) -> Any:
    """JSON has neither NaN nor NumPy's scalars."""
    if isinstance(value, dict):
        return {key: _without_nan(one) for key, one in value.items()}
    if isinstance(value, list):
        return list(map(_without_nan, value))
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
