"""`keplerjc` and `keplersc`, for people who come from the authors' package (section 3.3 of the paper)."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import click

from arc2lake.cli import options
from arc2lake.cli import shared_flags as shared
from arc2lake.cli.exit_codes import CONTEXT, PARTLY_DONE, Command
from arc2lake.errors import UsageError
from arc2lake.settings import Ephemeris, Settings

common = shared.together(
    click.option(
        "--savedir", metavar="DIR", help="The folder for the corrected copies. By default it is the current one."
    ),
    click.option("--inplace", is_flag=True, help="Replace each original file, in place of writing a copy."),
    click.option("--logfile", metavar="FILE", help="Append a line about each file to this log, in place of stderr."),
    shared.detector,
)


@contextmanager
def _job(path: str, flags: options.Flags) -> Iterator[Any]:
    from arc2lake.standalone.files import FileJob

    if flags["inplace"] and flags["savedir"]:
        raise UsageError("give --savedir or --inplace, not both")
    with ExitStack() as stack:
        logfile = flags["logfile"]
        log = stack.enter_context(open(logfile, "a", errors="backslashreplace")) if logfile else sys.stderr
        savedir = None if flags["inplace"] else flags["savedir"] or "."
        yield FileJob(path, savedir, options.selection(flags), lambda line: print(line, file=log, flush=True))


def _finish(summary: Any) -> None:
    from arc2lake.standalone.files import describe

    click.echo(describe(summary))
    sys.exit(0 if summary.ok else PARTLY_DONE)


@click.command(cls=Command, context_settings=CONTEXT)
@click.argument("path", metavar="FILE_OR_DIR")
@common
@click.option(
    "--mask-epoch",
    type=float,
    multiple=True,
    metavar="TIME",
    help="The middle of a transit to protect, as BKJD or BJD. Repeat all three flags for more planets.",
)
@click.option("--mask-period", type=float, multiple=True, metavar="DAYS", help="The period of the transit to protect.")
@click.option(
    "--mask-duration", type=float, multiple=True, metavar="DAYS", help="The duration of the transit to protect."
)
@click.option("--skip-searched", is_flag=True, help="Pass over files that already have JCR_FLUX.")
def keplerjc(path: str, skip_searched: bool, **flags: Any) -> None:
    """Remove dropouts from Kepler light-curve files, and add the result as the column JCR_FLUX."""
    from arc2lake.standalone.files import correct_jumps

    masks = [flags[f"mask_{what}"] for what in ("epoch", "period", "duration")]
    if len({len(values) for values in masks}) > 1:
        raise UsageError("--mask-epoch, --mask-period and --mask-duration go together")
    settings = Settings(detrend=False, ephemerides=[Ephemeris(0, *mask) for mask in zip(*masks, strict=True)])
    with _job(path, flags) as job:
        _finish(correct_jumps(job, settings, skip_searched))


@click.command(cls=Command, context_settings=CONTEXT)
@click.argument("path", metavar="FILE_OR_DIR")
@click.argument("cbvdir")
@common
@click.option(
    "--nBmax",
    "most",
    type=click.IntRange(1, 16),
    default=8,
    show_default=True,
    metavar="N",
    help="The largest number of basis vectors to try.",
)
@click.option(
    "--input_type",
    "input_type",
    type=click.Choice(["SAP", "JCR"], case_sensitive=False),
    help="The flux to start from. By default it is JCR_FLUX if the file has it, and otherwise SAP_FLUX.",
)
def keplersc(path: str, cbvdir: str, most: int, input_type: str | None, **flags: Any) -> None:
    """Remove shared trends from Kepler light-curve files, and add the result as the column CBV_FLUX."""
    from arc2lake.standalone.files import correct_systematics

    with _job(path, flags) as job:
        _finish(correct_systematics(job, cbvdir, most, input_type))
