"""`keplerjc` and `keplersc`, for people who come from the authors' package (section 3.3 of the paper)."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import click

from arc2lake.cli import options
from arc2lake.cli.exit_codes import CONTEXT, PARTLY_DONE, Command
from arc2lake.errors import UsageError
from arc2lake.settings import Ephemeris, Settings

common = options.together(
    click.option("--savedir", metavar="DIR", help="Where the copies go.  [default: the current folder]"),
    click.option("--inplace", is_flag=True, help="Replace each file instead, in one step."),
    click.option("--logfile", metavar="FILE", help="Append a line for each file here, not to stderr."),
    options.detector,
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
@click.option("--mask-epoch", type=float, multiple=True, help="Mid-transit of a signal to protect, as BKJD or BJD.")
@click.option("--mask-period", type=float, multiple=True, help="Its period, in days.")
@click.option("--mask-duration", type=float, multiple=True, help="Its duration, in days.")
@click.option("--skip-searched", is_flag=True, help="Pass over files that already have JCR_FLUX.")
def keplerjc(path: str, skip_searched: bool, **flags: Any) -> None:
    """Remove dropouts from MAST light curves, adding the column JCR_FLUX."""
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
@click.option("--nBmax", "most", type=click.IntRange(1, 16), default=8, show_default=True, help="Try K = 1 to this.")
@click.option(
    "--input_type",
    "input_type",
    type=click.Choice(["SAP", "JCR"], case_sensitive=False),
    help="[default: JCR if a file has it]",
)
def keplersc(path: str, cbvdir: str, most: int, input_type: str | None, **flags: Any) -> None:
    """Remove shared trends from MAST light curves, adding CBV_FLUX and a column for each K."""
    from arc2lake.standalone.files import correct_systematics

    with _job(path, flags) as job:
        _finish(correct_systematics(job, cbvdir, most, input_type))
