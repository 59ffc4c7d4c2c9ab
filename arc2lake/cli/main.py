"""The `arc2lake` command. Each subcommand is a thin call of the function of the same name."""

import atexit
import gc
import json
import sys
from typing import Any

import click

import arc2lake
from arc2lake.cli import options
from arc2lake.cli.exit_codes import CONTEXT, Command, finish
from arc2lake.errors import Arc2LakeError, UsageError

lake_argument = options.together(click.argument("lake"), options.lake_options)


class Commands(click.Group):
    command_class = Command

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(cls=Commands, context_settings=CONTEXT)
@click.version_option(arc2lake.__version__, prog_name="arc2lake")
def main() -> None:
    """Remove instrumental systematics from Kepler, K2 and TESS light curves, with ARC2 (Aigrain et al. 2017).

    Running a command again resumes it. Exit codes: 0 done, 1 failed, 2 wrong usage, 3 done, but some
    inputs were rejected or some stars failed.
    """
    gc.set_threshold(100_000)  # modules and lists of stars are not garbage, and looking them over holds the workers up
    atexit.register(gc.freeze)  # or Python looks them all over again as it exits


@main.command()
@click.argument("lake", default="demo.zarr")
@click.option(
    "--mission", type=click.Choice(["kepler", "k2", "tess"], case_sensitive=False), default="kepler", show_default=True
)
@options.computing
def demo(lake: str, mission: str, **flags: Any) -> None:
    """Simulate a small quarter, campaign or sector, and run everything on it."""
    with options.compute(flags) as compute:
        finish(arc2lake.demo(lake, mission=mission, **compute))


@main.command()
@options.reading
@click.option(
    "--cbv",
    multiple=True,
    metavar="PATH|derive|none",
    help="A CBV file or folder; 'derive' to find them from the stars; or 'none' to do without.",
)
@options.together(options.science, options.selecting, options.computing, options.lake_options)
def run(cbv: tuple[str, ...], **flags: Any) -> None:
    """Ingest, then correct.

    SOURCES are files, folders, globs, tarballs, lists of URLs, fsspec URLs, or 'mast'.
    """
    settings = options.settings(flags, cbv)
    files = [path for path in cbv if path not in (options.DERIVE, options.NO_CBVS)]
    arguments = {"settings": settings, "select": options.selection(flags), **options.storage(flags)}
    with options.compute(flags) as compute:
        finish(arc2lake.run(cbv=files, **arguments, **compute, **flags))


@main.command()
@options.reading
@click.option("--cbv", multiple=True, metavar="PATH", help="A CBV file, or a folder of them.")
@options.together(options.selecting, options.computing, options.lake_options)
def ingest(**flags: Any) -> None:
    """Read light curves and CBV files into a lake.

    SOURCES are files, folders, globs, tarballs, lists of URLs, fsspec URLs, or 'mast'.
    """
    if options.DERIVE in flags["cbv"]:
        raise UsageError("CBVs are derived by `run` or `correct`, not by `ingest`")
    arguments = {"select": options.selection(flags), **options.storage(flags)}
    with options.compute(flags) as compute:
        finish(arc2lake.ingest(**arguments, **compute, **flags))


@main.command()
@click.option(
    "--cbv",
    type=click.Choice([options.DERIVE, options.NO_CBVS]),
    help="Find the CBVs from the lake's own stars, or do without.",
)
@options.together(options.science, options.selecting, options.computing, lake_argument)
def correct(cbv: str | None, **flags: Any) -> None:
    """Correct the stars of a lake."""
    settings = options.settings(flags, [cbv] if cbv else [])
    arguments = {"settings": settings, "select": options.selection(flags), **options.storage(flags)}
    with options.compute(flags) as compute:
        finish(arc2lake.correct(**arguments, **compute, **flags))


@main.command("compile")
def compile_kernels() -> None:
    """Compile the kernels now, so that no run has to."""
    from arc2lake.science import precompile
    from arc2lake.science.numerics.kernel_cache import folders, writable_folder

    if not folders():
        raise Arc2LakeError("compiled kernels cannot be kept with this version of numba.")
    if not (folder := writable_folder()):
        raise Arc2LakeError("no folder for compiled kernels can be written. Set NUMBA_CACHE_DIR to one that can.")
    precompile.all_kernels()
    click.echo(folder)


@main.command()
@click.option("--json", "as_json", is_flag=True, help="Print everything, as JSON.")
@lake_argument
def status(lake: str, as_json: bool, **flags: Any) -> None:
    """Show what a lake holds, and what was rejected."""
    from arc2lake.pipeline.status import describe

    state = arc2lake.status(lake, **options.storage(flags))
    click.echo(json.dumps(state, indent=2) if as_json else describe(state))


@main.command()
@click.option("--near", type=(float, float), metavar="RA DEC", help="List the stars around this position, in degrees.")
@click.option("--radius", type=float, metavar="ARCSEC", help="How far around it.  [default: 60]")
@click.option("--csv", "as_csv", is_flag=True, help="Print the table as CSV, with every digit.")
@options.together(options.targets, options.quarters, options.sectors, options.campaigns)
@options.together(options.exptime, options.author, lake_argument)
def stars(as_csv: bool, **flags: Any) -> None:
    """List a lake's stars, with a row for each quarter, sector or campaign that has one."""
    from arc2lake.analysis.listing import as_text

    arguments: options.Flags = {
        what: options.numbers(flags, what) for what in ("targets", "quarters", "sectors", "campaigns")
    }
    table = arc2lake.list_stars(**arguments, **options.storage(flags), **flags)
    if as_csv:
        table.to_csv(sys.stdout, index=False)
    else:
        click.echo(as_text(table))


@main.command()
@click.option("--sources", is_flag=True, help="Also compare the raw cubes with their source files.")
@click.option("--repair", is_flag=True, help="Rebuild what can be rebuilt, and list what needs the sources.")
@options.together(options.computing, lake_argument, options.source_options)
def verify(**flags: Any) -> None:
    """Check every object of a lake."""
    from arc2lake.pipeline.verify.command import ADVICE, ADVICE_AFTER_REPAIR

    storage = options.storage(flags)
    with options.compute(flags) as compute:
        faults = arc2lake.verify(**storage, **compute, **flags)
    advice = ADVICE_AFTER_REPAIR if flags["repair"] else ADVICE
    click.echo("\n".join([*faults, advice]) if faults else "The lake is complete and sound.")
    sys.exit(1 if faults else 0)


@main.command()
@click.option(
    "--signal",
    "signals",
    multiple=True,
    type=click.Choice(
        ["sinusoids", "transits", "steps", "slow_waves", "dropouts", "flares", "eclipses", "long_transits", "comets"]
    ),
    help="[default: the first three, which are the paper's]",
)
@click.option("--trials", default=500, show_default=True, help="For each signal, and each quarter, campaign or sector.")
@click.option("--seed", default=0, show_default=True, help="Decides the stars and the signals.")
@options.together(options.name, options.selecting, options.computing, lake_argument)
def inject(signals: tuple[str, ...], **flags: Any) -> None:
    """Measure what a run does to injected signals."""
    from arc2lake.lake.injections import PAPER_TESTS, Statistic, statistics

    arguments = {"select": options.selection(flags), **options.storage(flags)}
    rows = [Statistic("test", "statistic", "arc2lake", "paper")]
    with options.compute(flags) as compute:
        for signal in signals or PAPER_TESTS:
            trials = arc2lake.inject(signal=signal, **arguments, **compute, **flags)
            for author, theirs in trials.groupby("author") if "author" in trials else [("", trials)]:
                rows += statistics(f"{signal} {author}".rstrip(), theirs)
    click.echo("\n".join(f"{row.test:<15}{row.name:<50}{row.ours:<18}{row.paper}".rstrip() for row in rows))


@main.command()
@click.option("--out", metavar="FILE", help="The HTML page.  [default: report.html, or none with --json]")
@click.option("--json", "as_json", is_flag=True, help="Print the numbers, as JSON.")
@options.together(options.name, options.quarters, options.sectors, options.campaigns)
@options.together(options.exptime, options.author, lake_argument)
def report(out: str | None, as_json: bool, **flags: Any) -> None:
    """Write one HTML page on how a run went."""
    out = out or (None if as_json else "report.html")
    arguments: options.Flags = {what: options.numbers(flags, what) for what in ("quarters", "sectors", "campaigns")}
    arguments |= options.storage(flags)
    numbers = arc2lake.report(out=out, **arguments, **flags)
    click.echo(json.dumps(numbers, indent=2) if as_json else out)


@main.command()
@lake_argument
@click.argument("target", metavar="KIC|TIC|EPIC")
@click.option("--quarter", type=int, help="[default: the star's only one, or all of them stitched]")
@click.option("--sector", type=int, help="The same, for TESS.")
@click.option("--campaign", type=int, help="The same, for K2.")
@options.exptime
@options.author
@click.option("--fits", is_flag=True, help="Show the fit for each K.")
@click.option("--scan", is_flag=True, help="Show the breakpoint scan, and each event's competing models.")
@click.option(
    "--out", metavar="FILE", help="A .png, .pdf or .svg file.  [default: the star's name, as in kic757076.png]"
)
@options.name
def plot(out: str | None, **flags: Any) -> None:
    """Draw a star's correction. Where two missions have its number, write it as TIC211916756 or EPIC211916756."""
    from arc2lake.analysis.style import write

    storage = options.storage(flags)
    figure = arc2lake.plot(**storage, **flags)
    write(figure, out := out or f"{figure.get_label()}.png")
    click.echo(out)


@main.command()
@click.option("--out", metavar="DIR", help="Write FITS light curves here.")
@click.option("--flux-name", default="FLUX", show_default=True, help="The column of the corrected flux.")
@click.option("--metrics", metavar="FILE", help="Write the metrics as .csv, .ecsv or .parquet.")
@options.together(options.name, options.selecting, lake_argument)
def export(**flags: Any) -> None:
    """Write corrected light curves as FITS, or the metrics as a table."""
    arguments = {"select": options.selection(flags), **options.storage(flags)}
    for path in arc2lake.export(**arguments, **flags):
        click.echo(path)
