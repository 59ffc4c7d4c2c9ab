"""How to recognise a product's files, and what to read from them."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING

from arc2lake.errors import BadFile
from arc2lake.missions.span import Span
from arc2lake.missions.telescope import Header

if TYPE_CHECKING:
    from arc2lake.missions.product import Product

# What the missions' own pipelines call their columns. Each has its own name for the quality flags.
USUAL_COLUMNS = {"time": "TIME", "sap_flux": "SAP_FLUX", "sap_flux_err": "SAP_FLUX_ERR", "pdcsap_flux": "PDCSAP_FLUX"}
POSITION_COLUMNS = {"pos_corr1": "POS_CORR1", "pos_corr2": "POS_CORR2"}


class Reader(ABC):
    columns: Mapping[str, str]  # the file's column for each of the lake's variables that it has
    identity: Mapping[str, str]  # the cards by which other tools know an exported file for this mission's
    is_normalised: bool = False  # whether its flux is relative, and not in electrons a second
    position_step: float = 0  # in pixels, if positions are rounded so that they take less room
    blank_value: float = math.nan  # what its headers give for a property of the star that is not known
    why_unread: Mapping[str, str] = MappingProxyType({})  # for each `other_kind` that a user would expect to be read

    @abstractmethod
    def claims(self, header: Header, has_vectors: bool) -> bool:
        """Whether a light curve or CBV file with this primary header is this product's."""

    def other_kind(self, header: Header) -> str | None:
        """What a claimed file is, if it is of a related kind that no product reads."""
        return None

    def span_of(self, product: "Product", header: Header, last_cadence: float, step_days: float) -> Span:
        """`step_days` is the time from one cadence to the next in the file's table. Either number may be NaN."""
        keyword = product.span_word.upper()
        if not product.fixed_spans:
            if (number := header.integer(keyword)) not in product.span_numbers:
                raise BadFile(f"{keyword} {number} is impossible")
            return product.span(number)
        number = header.integer(keyword, -1)
        for span in product.fixed_spans:
            if span.number == number or (number < 0 and span.first <= last_cadence <= span.last):
                return span
        first, *_, last = product.span_numbers
        raise BadFile(f"it belongs to none of the {product.span_word}s {first} to {last}")

    def target_of(self, product: "Product", header: Header) -> int:
        """lightkurve writes the bare number as TARGETID and as OBJECT."""
        if target := header.integer(product.catalog.keyword, 0):
            return target
        for keyword in ("TARGETID", "OBJECT"):
            named = re.fullmatch(rf"(?:{product.catalog.name} ?)?(\d{{1,15}})", header.text(keyword))
            if named and (target := int(named[1])):
                return target
        raise BadFile(f"it names no star: {product.catalog.keyword} is missing")
