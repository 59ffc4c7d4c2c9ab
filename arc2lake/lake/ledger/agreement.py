"""One run name means one set of the user's settings, in every span.

Each span records the settings as they applied to its product. They agree if one set of the user's explains them all.
"""

from collections.abc import Hashable, Mapping
from typing import Any

from arc2lake.errors import listing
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
    defaults = span.product.defaults._replace(quality_mask=span.product.mask_under(described["prior"]))
    if is_unused or defaults._asdict().get(setting, ...) == value:
        choices.add(("default", None))
    if setting == "quality_mask":
        choices |= {("default", None)} if legacy.mask_today(span, described["prior"], value) != value else set()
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
