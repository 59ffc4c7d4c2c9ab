"""What is known of each telescope. Other code asks a `Span`, or its `mission`."""

from arc2lake.missions.kepler import KEPLER
from arc2lake.missions.mission import Mission, Span

__all__ = ["KEPLER", "MISSIONS", "Mission", "Span", "span_at"]

MISSIONS: tuple[Mission, ...] = (KEPLER,)


def span_at(node: str) -> Span | None:
    """The span that a lake keeps under this name, if there is one."""
    return next((span for mission in MISSIONS for span in mission.spans if span.node == node), None)
