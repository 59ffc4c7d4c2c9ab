"""What is known of each telescope, star catalogue and file product. Other code asks a `Span` for its own."""

from collections.abc import Collection
from functools import lru_cache
from pkgutil import resolve_name

from arc2lake.errors import UsageError
from arc2lake.missions import products
from arc2lake.missions.catalog import Catalog
from arc2lake.missions.product import Product
from arc2lake.missions.span import Extent, Span
from arc2lake.missions.telescope import Header, Telescope

__all__ = ["Catalog", "Extent", "Product", "Span", "Telescope"]

PRODUCTS: tuple[Product, ...] = tuple(resolve_name(f"{products.__name__}.{name}") for name in products.REGISTRY)
DEFAULT_PRODUCT = PRODUCTS[0]
CATALOGS = {product.catalog.name: product.catalog for product in PRODUCTS}
CUTOUT_CATALOG = next(catalog for catalog in CATALOGS.values() if catalog.names_positions)
PIXELS_AUTHOR = next(product.author for product in PRODUCTS if product.pixels)
WHY_UNREAD = {kind: why for product in PRODUCTS for kind, why in product.reader.why_unread.items()}
AUTHORS = tuple(dict.fromkeys(product.author for product in PRODUCTS if product.author))
TIME_ZEROS = {product.telescope.time_name: product.telescope.time_zero for product in PRODUCTS}


@lru_cache(maxsize=4096)  # the log of inputs names a span for every file
def span_at(node: str) -> Span | None:
    """The span that a lake keeps under this name, if there is one."""
    return next(filter(None, (product.span_at(node) for product in PRODUCTS)), None)


def claimant(header: Header, *, has_vectors: bool) -> Product | None:
    """The product of a light curve or CBV file with this primary header."""
    return next((product for product in reversed(PRODUCTS) if product.reader.claims(header, has_vectors)), None)


def of_pixels(usual: Product) -> Product:
    """The product that is measured from the pixel files of this one's mission."""
    return next(product for product in PRODUCTS if product.pixels and product.mission == usual.mission)


def identify(url: str) -> tuple[Span | None, int]:
    """The span and target that an archive name stands for, or (None, 0)."""
    return next(filter(None, (product.archive.identify(url) for product in PRODUCTS)), (None, 0))


def product_called(word: object) -> Product:
    """The first product of a mission, by the name of the mission, its catalogue or its clock."""
    for product in PRODUCTS:
        if str(word).upper() in (product.mission.upper(), product.catalog.name, product.telescope.time_name):
            return product
    missions = dict.fromkeys(repr(product.mission) for product in PRODUCTS)
    raise UsageError(f"mission must be {' or '.join(missions)}, not {word!r}")


def catalog_with(number: int, named: str) -> str:
    """The catalogue that a number is from, if its heading names this one. Two catalogues may share a keyword."""
    alike = (one for one in CATALOGS.values() if named and one.keyword == CATALOGS[named].keyword)
    return next((one.name for one in alike if number in one.own_numbers), named)


def rank(span: Span) -> int:
    """The place of its product in the registry. The lowest is preferred."""
    return PRODUCTS.index(span.product)


def labels_of(spans: Collection[Span]) -> dict[Span, dict[str, int | str]]:
    """The columns that say where each row of a table is from.

    In a mixed table, one says whose number `target` is. If any row is from a mission's second pipeline, one names it.
    """
    labels: dict[Span, dict[str, int | str]] = {span: dict(span.labels) for span in spans}
    is_mixed = len({span.catalog for span in spans}) > 1
    with_second = {span.product.mission for span in spans if "author" in span.product.provenance}
    with_lengths = {span.product.mission for span in spans if "exptime" in span.labels}
    for span, own in labels.items():
        own |= {"exptime": span.exptime} if span.product.mission in with_lengths else {}
        own |= {"catalog": span.catalog.name} if is_mixed else {}
        is_plain = span.product.author == span.product.mission and span.product.mission not in with_second
        own |= {"author": "" if is_plain else span.product.author} if with_second else {}
    return labels
