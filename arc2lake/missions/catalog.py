"""A catalogue numbers stars. The same number is a different star in each."""

from numbers import Integral
from typing import NamedTuple

FIRST_UNNAMED = 10**12  # far beyond any catalogue. From here on, a number stands for a position
STEPS_IN_A_DEGREE = 1000


def number_at(ra: float, dec: float) -> int:
    """For a cutout that names no star: a 1, and six digits each of the right ascension and of the declination + 90."""
    along, up = (round(STEPS_IN_A_DEGREE * angle) for angle in (ra, dec + 90))
    return FIRST_UNNAMED + along % (360 * STEPS_IN_A_DEGREE) * 10**6 + up


def position_at(number: int) -> tuple[float, float]:
    """The reverse."""
    along, up = divmod(number - FIRST_UNNAMED, 10**6)
    return along / STEPS_IN_A_DEGREE, up / STEPS_IN_A_DEGREE - 90


class Catalog(NamedTuple):
    name: str  # as it is written before a number
    title: str
    keyword: str  # of the FITS header that holds the number
    headings: tuple[str, ...] = ()  # of its column in users' tables, in lower case and without punctuation
    other_prefixes: tuple[str, ...] = ()
    names_positions: bool = False  # whether its stars come in cutouts, which may have a position and no number
    own_numbers: range = range(0)  # those that no other catalogue with its keyword has

    def is_unnamed(self, target: object) -> bool:
        return self.names_positions and isinstance(target, Integral) and int(target) >= FIRST_UNNAMED

    def star_name(self, target: object) -> str:
        return f"{'Position' if self.is_unnamed(target) else self.name} {target}"

    def file_stem(self, target: int) -> str:
        return self.star_name(target).lower().replace(" ", "")
