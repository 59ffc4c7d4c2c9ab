"""One run name means one set of the user's settings, in every span.

Each span records the settings as they applied to its product. They agree if one set of the user's explains them all.
"""

from collections.abc import Hashable, Mapping
from typing import Any

from arc2lake.errors import Arc2LakeError, listing
from arc2lake.lake import legacy
from arc2lake.lake.documents import Attributes
from arc2lake.lake.ledger.recorded import TABLES, Described, in_full
from arc2lake.missions import Span


def shared(attributes: Attributes) -> Described:
    """Those of a run's settings that should read alike in all its spans. A table may have grown since one was made."""
    settings = attributes.get("settings", {})
    may_grow = legacy.has_own_masks(attributes.get("method_version", 0))
    return {name: value for name, value in settings.items() if not (may_grow and name in TABLES)}


def share_table(table: str, one: Span, other: Span) -> bool:
    return _scope(table, one) == _scope(table, other)


def _scope(setting: str, span: Span) -> Hashable:
    """Masks are for the stars of one catalogue, and cadence numbers are for one cadence length."""
    return {"ephemerides": span.catalog, "exclude": (span.catalog, span.cadence_days)}.get(setting)


def _choices(setting: str, span: Span, described: Described) -> set[tuple[str, Any]]:
    """Everything that a user could have asked for, to get the span's value of a setting."""
    value = described[setting]
    choices = {("value", value)}
    is_unused = setting == "prior" and not (described["detrend"] and described["cbvs"])
    if is_unused or span.product.defaults._asdict().get(setting, ...) == value:
        choices.add(("default", None))
    if setting == "quality_mask":
        choices |= {("name", name) for name, bits in span.telescope.quality_masks.items() if bits == value}
    return choices


def differences(spans: Mapping[Span, Described]) -> list[str]:
    """A phrase for each setting on which the spans disagree."""
    spans = {span: in_full(described) for span, described in spans.items()}
    by_scope: dict[tuple[str, Hashable], list[Span]] = {}
    for span, described in sorted(spans.items()):
        for setting in described:
            by_scope.setdefault((setting, _scope(setting, span)), []).append(span)
    phrases = []
    for (setting, _), members in by_scope.items():
        if not set.intersection(*(_choices(setting, span, spans[span]) for span in members)):
            by_value: dict[Any, list[Span]] = {}
            for span in members:
                by_value.setdefault(spans[span][setting], []).append(span)
            values = (f"{value} in {listing(theirs, 4)}" for value, theirs in by_value.items())
            phrases.append(f"{setting} is {', but '.join(values)}")
    return phrases


def refuse_second_meaning(run: str, kept: Mapping[Span, Described], asked: Mapping[Span, Described]) -> None:
    """Refuse to begin a run in the spans `asked` for, if their settings are not those of its `kept` spans."""
    begun = {span: one for span, one in asked.items() if span not in kept}
    if differences(kept):  # the name already has two meanings, but each product may still keep to its own
        kept = {span: one for span, one in kept.items() if any(span.product == new.product for new in begun)}
    if not (found := differences({**kept, **begun})):
        return
    advice = "Choose another --name" if differences(kept) else "Give the same settings, choose another --name"
    masks = " To add masks for stars that it has, first give them to `arc2lake correct` on the whole run."
    raise Arc2LakeError(
        f"{run} was made with other settings, and a run can have only one set: "
        f"{'; '.join(found)}. {advice}, or use `arc2lake correct --overwrite` on the whole run."
        + (masks if all(phrase.startswith(tuple(TABLES)) for phrase in found) else "")
    )


def refuse_changes(run: str, before: Described, now: Described) -> None:
    before, now = in_full(before), in_full(now)
    if changes := [_change(name, before[name], now[name]) for name in now if now[name] != before[name]]:
        raise Arc2LakeError(
            f"{run} was made with other settings: {'; '.join(changes)}. "
            "To add to this run, repeat the flags that it was made with. To try new settings, choose another --name, "
            "or discard the run's results with --overwrite."
        )


def _change(setting: str, before: Any, now: Any) -> str:
    if setting not in TABLES:
        return f"{setting} was {before} and is now {now}"
    masks = "ephemerides" if setting == "ephemerides" else "excluded cadences"
    if before == "none":
        return f"it had no {masks}"
    return f"it had {masks}, and this command gives {'none' if now == 'none' else 'different ones'}"
