"""A catalogue numbers stars. The same number is a different star in each."""

from typing import NamedTuple


class Catalog(NamedTuple):
    name: str  # as it is written before a number
    title: str
    keyword: str  # of the FITS header that holds the number
    headings: tuple[str, ...] = ()  # of its column in users' tables, in lower case and without punctuation
    other_prefixes: tuple[str, ...] = ()

    def star_name(self, target: object) -> str:
        return f"{self.name} {target}"
