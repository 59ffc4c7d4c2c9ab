"""What is known of each telescope. Other code asks a `Span`, or its `mission`."""

from collections.abc import Collection

from arc2lake.errors import UsageError
from arc2lake.missions.kepler import KEPLER
from arc2lake.missions.mission import Mission, Reach, Span
from arc2lake.missions.tess import TESS

__all__ = [
    "KEPLER",
    "MISSIONS",
    "TESS",
    "Mission",
    "Reach",
    "Span",
    "identify",
    "labels_of",
    "mission_called",
    "span_at",
]

MISSIONS: tuple[Mission, ...] = (KEPLER, TESS)


def span_at(node: str) -> Span | None:
    """The span that a lake keeps under this name, if there is one."""
    return next(filter(None, (mission.span_at(node) for mission in MISSIONS)), None)


def identify(url: str) -> tuple[Span | None, int]:
    """The span and target that an archive name stands for, or (None, 0)."""
    return next(filter(None, (mission.identify(url) for mission in MISSIONS)), (None, 0))


def mission_called(word: object) -> Mission:
    """By its name, its catalog or its clock."""
    for mission in MISSIONS:
        if str(word).upper() in (mission.name.upper(), mission.catalog, mission.time_name):
            return mission
    raise UsageError(f"mission must be 'Kepler' or 'TESS', not {word!r}")


def labels_of(spans: Collection[Span]) -> dict[Span, dict[str, int | str]]:
    """The columns that say where each row of a table is from. With two missions, one says whose number `target` is."""
    is_mixed = len({span.mission for span in spans}) > 1
    return {span: {**span.labels, **({"catalog": span.mission.catalog} if is_mixed else {})} for span in spans}
