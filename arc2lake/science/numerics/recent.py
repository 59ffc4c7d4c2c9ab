"""A small store of the work that stars with the same gaps share."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")
MOST_ITEMS = 32
MOST_CADENCES = 700_000  # of all the items together


class Recent:
    def __init__(self) -> None:
        self._items: dict[Hashable, Any] = {}

    def get(self, key: Hashable, cadences: int, make: Callable[[], T]) -> T:
        found: T = self._items.pop(key) if key in self._items else make()
        if len(self._items) >= min(MOST_ITEMS, MOST_CADENCES / cadences):
            del self._items[next(iter(self._items))]  # the one that was last used longest ago
        self._items[key] = found
        return found
