"""One run name means one set of the user's settings, in every span.

Each span records the settings as they applied to its product. They agree if one set of the user's explains them all.
"""

from collections.abc import Hashable, Mapping
from typing import Any

from arc2lake.errors import Arc2LakeError, listing
from arc2lake.lake import legacy
from arc2lake.lake.store import Lake, members_of
from arc2lake.missions import Span, span_at

Described = Mapping[str, Any]  # as in a run's attribute `settings`


def recorded(lake: Lake, name: str) -> dict[Span, Described]:
    """The settings of each span that has the run, from the root's metadata alone."""
    found = {}
    for path, document in members_of(lake.document()).items():
        node, _, group = path.partition("/")
        if group == name and (span := span_at(node)) and "settings" in document.get("attributes", {}):
            found[span] = document["attributes"]["settings"]
    return found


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
    spans = {span: legacy.with_later_defaults(described) for span, described in spans.items()}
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


def refuse_second_meaning(lake: Lake, name: str, asked: Mapping[Span, Described], *, overwrite: bool) -> None:
    """Refuse to begin the run in the spans `asked` for, if their settings are not those of its other spans."""
    kept = {span: one for span, one in recorded(lake, name).items() if not (overwrite and span in asked)}
    begun = {span: one for span, one in asked.items() if span not in kept}
    if differences(kept):  # the name already has two meanings, but each product may still keep to its own
        kept = {span: one for span, one in kept.items() if any(span.product == new.product for new in begun)}
    if not (found := differences({**kept, **begun})):
        return
    advice = "Choose another --name" if differences(kept) else "Give the same settings, choose another --name"
    raise Arc2LakeError(
        f"the run {name!r} of {lake.root} was made with other settings, and one name cannot have two meanings: "
        f"{'; '.join(found)}. {advice}, or use `arc2lake correct --overwrite` on the whole run."
    )
