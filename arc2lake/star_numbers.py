"""Star numbers, among which there may be ranges that are too long to spell out."""

from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator, Set
from itertools import chain
from typing import Any

from arc2lake.arguments import Target, several, target_of

MOST_SPELLED_OUT = 100_000
_BEYOND_ALL_STARS = 2**62


class StarNumbers(Set[int]):
    """A set that costs no memory for its ranges. They are in order, and do not touch."""

    def __init__(self, singles: Iterable[int], ranges: Collection[range]) -> None:
        self.ranges = tuple(ranges)
        self.singles = frozenset(singles)

    @classmethod
    def _from_iterable(cls, numbers: Iterable[Any]) -> frozenset[Any]:  # for the operators
        return frozenset(numbers)

    def __contains__(self, number: object) -> bool:
        return number in self.singles or self._has_in_a_range(number)

    def _has_in_a_range(self, number: Any) -> bool:
        after = bisect_right(self.ranges, number, key=lambda one: one.start)
        return after > 0 and number < self.ranges[after - 1].stop

    def __getattr__(self, name: str) -> Any:
        """Programs may call any method of a frozenset, which does spell the ranges out."""
        if name.startswith("_") or not hasattr(frozenset, name):
            raise AttributeError(name)
        return getattr(frozenset(self), name)

    def _outside_ranges(self) -> list[int]:
        return sorted(number for number in self.singles if not self._has_in_a_range(number))

    def __iter__(self) -> Iterator[int]:
        return chain(self._outside_ranges(), *self.ranges)

    def __len__(self) -> int:
        return len(self._outside_ranges()) + sum(map(len, self.ranges))

    def __eq__(self, other: object) -> bool:
        return repr(self) == repr(other) if isinstance(other, StarNumbers) else super().__eq__(other)

    def __hash__(self) -> int:
        return hash(self.ranges)

    def __repr__(self) -> str:
        return f"StarNumbers({self._outside_ranges()}, {self.ranges})"


def split(given: Any) -> tuple[frozenset[Target], tuple[range, ...]]:
    """From one target or any collection of targets and ranges: the single stars, and the ranges if they are long.

    A long range is a filter. Nobody expects every number in it to be a star, or wants to hear of those that are not.
    """
    if isinstance(given, StarNumbers):
        given = [*given.singles, *given.ranges]
    items = [given] if _is_plain_range(given) else list(several(given, "target"))
    singles = [item for item in items if not _is_plain_range(item)]
    ranges = _joined(filter(_is_plain_range, items))
    if sum(map(len, ranges)) <= MOST_SPELLED_OUT:
        return frozenset(map(target_of, chain(singles, *ranges))), ()
    return frozenset(map(target_of, singles)), ranges


def numbers_of(singles: Iterable[int], ranges: Collection[range]) -> Set[int]:
    return StarNumbers(singles, ranges) if ranges else frozenset(singles)


def _is_plain_range(item: object) -> bool:
    return isinstance(item, range) and item.step == 1


def _joined(ranges: Iterable[range]) -> tuple[range, ...]:
    joined: list[range] = []
    for start, stop in sorted((max(one.start, 0), min(one.stop, _BEYOND_ALL_STARS)) for one in ranges):
        if joined and start <= joined[-1].stop:
            joined[-1] = range(joined[-1].start, max(stop, joined[-1].stop))
        elif start < stop:
            joined.append(range(start, stop))
    return tuple(joined)
