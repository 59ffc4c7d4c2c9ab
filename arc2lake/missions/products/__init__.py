"""The registry of products. A new one is a file in this folder, and a line here."""

# Where a user names no mission, the earliest product is preferred. A file is offered to the latest first, so that a
# special case can follow the product that it resembles.
REGISTRY = (
    "kepler_long.KEPLER_LONG",
    "tess_spoc.TESS_SPOC",
    "k2_long.K2_LONG",
    "kepler_short.KEPLER_SHORT",
    "tess_qlp.TESS_QLP",
    "pixels.KEPLER_PIXELS",
    "pixels.K2_PIXELS",
    "pixels.TESS_PIXELS",
)
