"""The flags that several commands have. Their help is also the manual's reference."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from arc2lake.settings import DEFAULT_NAME

F = TypeVar("F", bound=Callable[..., Any])
_AUTHORS = "Kepler, K2, SPOC (which includes TESS-SPOC), QLP, or pixels for those that arc2lake measures"


def together(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    def apply(command: F) -> F:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def many(flag: str, metavar: str, text: str) -> Callable[[Any], Any]:
    return click.option(flag, multiple=True, metavar=metavar, help=text)


def switch(flag: str, text: str) -> Callable[[Any], Any]:
    return click.option(flag, is_flag=True, help=text)


name = click.option(
    "--name",
    default=DEFAULT_NAME,
    show_default=True,
    metavar="NAME",
    help="The name of the run. A lake can hold several runs, each with its own settings.",
)
lake_options = many("--lake-option", "KEY=VALUE", "An option for reaching a remote lake, such as profile=mine for S3.")
source_options = many("--source-option", "KEY=VALUE", "An option for reaching remote sources, such as anon=true.")
quarters = many("--quarters", "LIST", "Kepler quarters to use, such as 9 or 1,3,5-8.")
sectors = many("--sectors", "LIST", "TESS sectors to use, such as 1-3,27.")
campaigns = many(
    "--campaigns",
    "LIST",
    "K2 campaigns to use, such as 5,13. Campaigns 9, 10 and 11 each have two halves, "
    "numbered like 111 and 112, and the campaign's own number selects both.",
)
exptime = click.option(
    "--exptime",
    type=int,
    metavar="SECONDS",
    help="Use only this cadence length, such as 120 for TESS or 60 for Kepler's short cadence.",
)
author = click.option("--author", metavar="NAME", help=f"Use only the light curves of this pipeline: {_AUTHORS}.")
targets = many(
    "--targets",
    "LIST|FILE",
    "The stars to use, as KIC, TIC or EPIC numbers or as a file that lists them. "
    "A bare number selects that star in every catalogue, and 'TIC 38846515' selects it in one. "
    "A table with the columns ra and dec also names the cutouts at those positions.",
)
detector = together(
    many("--modules", "LIST", "CCD modules of Kepler or K2 to use, from 2 to 24."),
    many("--outputs", "LIST", "Outputs of each module to use, from 1 to 4."),
    many("--modouts", "PAIRS", "Pairs of module and output to use, such as '2,1;7,3'."),
)
selecting = together(
    quarters,
    sectors,
    campaigns,
    targets,
    many(
        "--exptimes",
        "LIST",
        "Cadence lengths to use, in seconds. TESS has 20, 120, 200, 600 and 1800. "
        "Kepler has 60 for short cadence and 1765 for long.",
    ),
    many("--authors", "LIST", f"Pipelines whose light curves to use: {_AUTHORS}."),
    many("--channels", "LIST", "CCD channels to use, from 1 to 84 for Kepler and K2, and from 1 to 16 for TESS."),
    detector,
    many("--cameras", "LIST", "TESS cameras to use, from 1 to 4."),
    many("--ccds", "LIST", "CCDs of each TESS camera to use, from 1 to 4."),
)
reading = together(
    click.argument("sources", nargs=-1, required=True),
    click.option(
        "--lake",
        required=True,
        metavar="PATH|URL",
        help="The folder that holds the light curves and results. It is created if it does not exist.",
    ),
    click.option(
        "--shard-size",
        type=int,
        metavar="N",
        help="How many stars are stored together, and corrected in one task, in a new quarter, sector or campaign. "
        "The default is 256, but 64 at cadences of 120 and 200 s, and 16 at 20 and 60 s.",
    ),
    switch("--relist", "List the files of 'mast' again, in place of using the listing that the lake has kept."),
    switch("--pixels", "Use only pixel files, so that 'mast' fetches them in place of light curves."),
    click.option(
        "--aperture",
        type=click.Choice(["best", "mission"]),
        default="best",
        show_default=True,
        help="Which pixels of a pixel file are summed: those that leave the least noise, or the mission's own.",
    ),
    source_options,
)
science = together(
    name,
    switch("--no-jumps", "Do not remove dropouts, the sudden falls in flux that cosmic rays cause."),
    switch("--no-detrend", "Remove only dropouts, and leave the trends and the pointing alone. This needs no CBVs."),
    switch("--no-pointing", "Do not remove TESS's pointing jitter or K2's roll."),
    click.option(
        "--max-cbvs",
        type=int,
        metavar="N",
        help="The largest number of co-trending basis vectors (CBVs) to try, up to 16. "
        "The default is 8 for Kepler and K2, and 16 for TESS.",
    ),
    click.option("--n-cbv", type=int, metavar="N", help="Use exactly this number of CBVs for every star."),
    click.option(
        "--prior",
        type=click.Choice(["paper", "ensemble"]),
        help="How the CBVs are fitted. 'paper' fits each star alone, and is the default for Kepler. "
        "'ensemble' keeps a star's slow variability, and is the default for TESS and K2.",
    ),
    click.option(
        "--quality-mask",
        metavar="NAME|BITS",
        help="The quality flags whose cadences stay out of the fits, as a number or as lightkurve's 'none', "
        "'default', 'hard' or 'hardest'. It is 'default' for K2 and 62143 for TESS. "
        "For Kepler it is 'none', but 'default' with --prior ensemble.",
    ),
    switch("--keep-flagged", "Give the masked cadences a corrected flux, in place of NaN. They stay out of the fits."),
    many(
        "--ephemerides",
        "TABLE",
        "A table of transits or eclipses to protect, with the columns target, epoch, period and duration. "
        "Public catalogues such as the KOI and TOI tables can be given as they are.",
    ),
    many(
        "--exclude-cadences",
        "RANGES|TABLE",
        "Cadence numbers to keep out of the fits, such as 35000-35100,36012, or a table of such ranges.",
    ),
    switch("--overwrite", "Discard the run's earlier results in the selected quarters, sectors and campaigns."),
)
computing = together(
    click.option(
        "--workers",
        type=click.IntRange(min=1),
        metavar="N",
        help="The largest number of worker processes on this machine. By default there is one for each core.",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Use the Dask cluster whose scheduler has this address."),
    click.option("--scheduler-file", metavar="FILE", help="Use the Dask cluster whose scheduler wrote this file."),
    switch("--no-progress", "Do not show progress bars."),
)
