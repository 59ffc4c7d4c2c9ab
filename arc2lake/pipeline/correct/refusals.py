"""Refuse settings that would give a run's name a second meaning."""

from collections.abc import Mapping
from typing import Any

from arc2lake.errors import Arc2LakeError
from arc2lake.lake.ledger.agreement import differences
from arc2lake.lake.ledger.recorded import TABLES, Described, in_full
from arc2lake.missions import Span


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
