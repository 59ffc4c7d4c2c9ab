"""A list with an item for each star of a span, in a fifth of the memory that the items would take as objects."""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar, overload

from numcodecs import lz4

T = TypeVar("T")
PAGE_ITEMS = 16  # To get one item, its whole page is unpacked. The usual shard sizes are multiples of this.


class Packed(Sequence[T]):
    """Items are kept pickled, and so come back as copies. Take them in order where that is possible."""

    def __init__(self, items: Iterable[T] = ()) -> None:
        self._pages: list[bytes] = []
        self._rest: list[T] = []  # too few for a page
        self._last_read: tuple[int, list[T]] = -1, []
        for item in items:
            self.append(item)

    def append(self, item: T) -> None:
        self._rest.append(item)
        if len(self._rest) == PAGE_ITEMS:
            # The compressor's result keeps the room that it needed at worst, which a copy does not.
            self._pages.append(bytes(memoryview(lz4.compress(pickle.dumps(self._rest)))))
            self._rest = []

    def __len__(self) -> int:
        return PAGE_ITEMS * len(self._pages) + len(self._rest)

    def __iter__(self) -> Iterator[T]:
        for page in self._pages:
            yield from _unpacked(page)
        yield from self._rest

    @overload
    def __getitem__(self, index: int) -> T: ...
    @overload
    def __getitem__(self, index: slice) -> "Packed[T]": ...

    def __getitem__(self, index: int | slice) -> "T | Packed[T]":
        places = range(len(self))[index]
        if isinstance(places, range):
            return self._part(places)
        number, place = divmod(places, PAGE_ITEMS)
        if number == len(self._pages):
            return self._rest[place]
        last_read = self._last_read  # another thread may replace it
        if last_read[0] != number:
            self._last_read = last_read = number, _unpacked(self._pages[number])
        return last_read[1][place]

    def _part(self, places: range) -> "Packed[T]":
        """It shares the pages that it has whole."""
        part = Packed[T]()
        if places.step == 1 and places.start % PAGE_ITEMS == 0:
            part._pages = self._pages[places.start // PAGE_ITEMS : places.stop // PAGE_ITEMS]
        for place in places[len(part) :]:
            part.append(self[place])
        return part


def _unpacked(page: bytes) -> Any:
    return pickle.loads(lz4.decompress(page))
