"""A catalogue numbers stars. The same number is a different star in each."""

import math
from numbers import Integral
from typing import NamedTuple


class Catalog(NamedTuple):
    name: str  # as it is written before a number
    title: str
    keyword: str  # of the FITS header that holds the number
    headings: tuple[str, ...] = ()  # of its column in users' tables, in lower case and without punctuation
    other_prefixes: tuple[str, ...] = ()
    first_unnamed: float = math.inf  # from here on, a number stands for a position and is none of the catalogue's

    def is_unnamed(self, target: object) -> bool:
        return isinstance(target, Integral) and int(target) >= self.first_unnamed

    def star_name(self, target: object) -> str:
        return f"{'Position' if self.is_unnamed(target) else self.name} {target}"

    def file_stem(self, target: int) -> str:
        return self.star_name(target).lower().replace(" ", "")
