"""The `arc2lake` command. Each subcommand is a thin call of the function of the same name."""

import atexit
import gc
import json
import sys
from typing import Any

import click

import arc2lake
from arc2lake.cli import options
from arc2lake.cli import shared_flags as shared
from arc2lake.cli.exit_codes import CONTEXT, Command, finish
from arc2lake.errors import Arc2LakeError, UsageError

SIGNALS = "sinusoids", "transits", "steps", "slow_waves", "dropouts", "flares", "eclipses", "long_transits", "comets"
lake_argument = shared.together(click.argument("lake"), shared.lake_options)


class Commands(click.Group):
    command_class = Command

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(cls=Commands, context_settings=CONTEXT)
@click.version_option(arc2lake.__version__, prog_name="arc2lake")
def main() -> None:
    """Remove instrumental systematics from Kepler, K2 and TESS light curves, with ARC2 (Aigrain et al. 2017).

    Light curves and results are kept in a folder called a lake. Try `arc2lake demo`, which makes one of simulated
    stars, and then `arc2lake plot demo.zarr 900000001`. For real stars, see `arc2lake run --help`.

    If a command is interrupted, run it again and it goes on where it stopped. The exit code is 0 for success,
    1 for a failure, 2 for wrong usage, and 3 if the command finished but some files or stars could not be used.
    """
    gc.set_threshold(100_000)  # modules and lists of stars are not garbage, and looking them over holds the workers up
    atexit.register(gc.freeze)  # or Python looks them all over again as it exits


@main.command()
@click.argument("lake", default="demo.zarr")
@click.option(
    "--mission",
    type=click.Choice(["kepler", "k2", "tess"], case_sensitive=False),
    default="kepler",
    show_default=True,
    help="The mission to simulate. Kepler gets 240 stars, and the others get 96.",
)
@shared.computing
def demo(lake: str, mission: str, **flags: Any) -> None:
    """Simulate some stars and correct them, with no network.

    The results go into the folder LAKE, which is demo.zarr by default.
    """
    with options.compute(flags) as compute:
        finish(arc2lake.demo(lake, mission=mission, **compute))


@main.command()
@shared.reading
@click.option(
    "--cbv",
    multiple=True,
    metavar="PATH|derive|none",
    help="A file or folder of co-trending basis vectors (CBVs), which describe the trends that stars share. "
    "Give 'derive' to find them from your own stars, or 'none' to correct only dropouts and pointing.",
)
@shared.together(shared.science, shared.selecting, shared.computing, shared.lake_options)
def run(cbv: tuple[str, ...], **flags: Any) -> None:
    """Read light curves into a lake, and correct them.

    SOURCES are FITS files, folders, globs, tarballs, URLs or lists of these. The word 'mast' stands for the public
    archive, from which the CBVs are then fetched too. For example:

    \b
      arc2lake run mast --quarters 5 --targets 6036286 --prior ensemble --lake lake.zarr
      arc2lake run mast --campaigns 4 --targets 211117077 --lake lake.zarr
      arc2lake run mast --sectors 1 --targets 284073126 --lake lake.zarr
      arc2lake run my_files --cbv my_cbvs --lake lake.zarr
    """
    settings = options.settings(flags, cbv)
    files = [path for path in cbv if path not in (options.DERIVE, options.NO_CBVS)]
    arguments = {"settings": settings, "select": options.selection(flags), **options.storage(flags)}
    with options.compute(flags) as compute:
        finish(arc2lake.run(cbv=files, **arguments, **compute, **flags))


@main.command()
@shared.reading
@click.option("--cbv", multiple=True, metavar="PATH", help="A file or folder of co-trending basis vectors (CBVs).")
@shared.together(shared.selecting, shared.computing, shared.lake_options)
def ingest(**flags: Any) -> None:
    """Read light curves into a lake, without correcting them.

    SOURCES are FITS files, folders, globs, tarballs, URLs or lists of these. The word 'mast' stands for the public
    archive.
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
    help="'derive' finds the basis vectors (CBVs) from the lake's own stars, and 'none' corrects only dropouts and "
    "pointing. By default the CBVs that were ingested are used.",
)
@shared.together(shared.science, shared.selecting, shared.computing, lake_argument)
def correct(cbv: str | None, **flags: Any) -> None:
    """Correct the stars that a lake already holds.

    To try other settings, give them a new --name. The lake then holds both runs.
    """
    settings = options.settings(flags, [cbv] if cbv else [])
    arguments = {"settings": settings, "select": options.selection(flags), **options.storage(flags)}
    with options.compute(flags) as compute:
        finish(arc2lake.correct(**arguments, **compute, **flags))


@main.command("compile")
def compile_kernels() -> None:
    """Compile the numerical code now, so that the first run need not.

    It prints the folder in which the compiled code is kept.
    """
    from arc2lake.science import precompile
    from arc2lake.science.numerics.kernel_cache import folders, writable_folder

    if not folders():
        raise Arc2LakeError("compiled kernels cannot be kept with this version of numba.")
    if not (folder := writable_folder()):
        raise Arc2LakeError("no folder for compiled kernels can be written. Set NUMBA_CACHE_DIR to one that can.")
    precompile.all_kernels()
    click.echo(folder)


@main.command()
@click.option("--json", "as_json", is_flag=True, help="Print JSON, which names every rejected or duplicate file.")
@lake_argument
def status(lake: str, as_json: bool, **flags: Any) -> None:
    """Show how far each run has got, and which files were left out."""
    from arc2lake.pipeline.status import describe

    state = arc2lake.status(lake, **options.storage(flags))
    click.echo(json.dumps(state, indent=2) if as_json else describe(state))


@main.command()
@click.option("--near", type=(float, float), metavar="RA DEC", help="List the stars around this position, in degrees.")
@click.option("--radius", type=float, metavar="ARCSEC", help="How far to look around --near. The default is 60.")
@click.option("--csv", "as_csv", is_flag=True, help="Print the whole table as CSV, not just its first 1,000 rows.")
@shared.together(shared.targets, shared.quarters, shared.sectors, shared.campaigns)
@shared.together(shared.exptime, shared.author, lake_argument)
def stars(as_csv: bool, **flags: Any) -> None:
    """List the stars that a lake holds.

    There is one row for each star and quarter, sector or campaign.
    """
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
@click.option("--sources", is_flag=True, help="Read the source files again, and compare the lake with them.")
@click.option(
    "--repair", is_flag=True, help="Rebuild what is damaged, finish what was interrupted, and list what remains."
)
@shared.together(shared.computing, lake_argument, shared.source_options)
def verify(**flags: Any) -> None:
    """Check a lake for missing or damaged data."""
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
    type=click.Choice([*SIGNALS, "survival", "random_walks"]),
    metavar="NAME",
    help="The kind of signal to add. The default is the paper's three tests: sinusoids, transits and steps. "
    "The others are survival, slow_waves, dropouts, flares, eclipses, long_transits and comets. It can be repeated.",
)
@click.option(
    "--joined",
    is_flag=True,
    help="Add each signal to all of a star's spans, and score it after they are joined. The signals are then "
    "slow_waves and random_walks, which are the default, sinusoids and survival. These trials are not stored.",
)
@click.option(
    "--out",
    metavar="FILE",
    help="Draw what survives of a sinusoid, against its period and amplitude, in this .png, .pdf or .svg file. "
    "It implies --signal survival.",
)
@click.option(
    "--trials",
    default=500,
    show_default=True,
    metavar="N",
    help="The number of trials of each signal in each quarter, sector or campaign, or in all with --joined.",
)
@click.option(
    "--seed", default=0, show_default=True, metavar="N", help="The random seed that decides the stars and the signals."
)
@shared.together(shared.name, shared.selecting, shared.computing, lake_argument)
def inject(signals: tuple[str, ...], out: str | None, **flags: Any) -> None:
    """Measure what the correction does to signals like yours.

    Each trial adds a known signal to one of the lake's stars, and corrects the star as the run did. The statistics
    are printed beside those of Aigrain et al. (2017). The run's own results do not change.
    """
    from arc2lake.analysis.trial_statistics import Statistic, statistics
    from arc2lake.lake.injections import PAPER_TESTS

    arguments = {"select": options.selection(flags), **options.storage(flags)}
    rows = [Statistic("test", "statistic", "arc2lake", "paper")]
    if out and "survival" not in signals:
        signals = "survival", *signals
    with options.compute(flags) as compute:
        for signal in signals or (("slow_waves", "random_walks") if flags["joined"] else PAPER_TESTS):
            trials = arc2lake.inject(
                signal=signal, out=out if signal == "survival" else None, **arguments, **compute, **flags
            )
            for author, theirs in trials.groupby("author") if "author" in trials else [("", trials)]:
                rows += statistics(f"{signal} {author}".rstrip(), theirs)
    click.echo("\n".join(f"{row.test:<15}{row.name:<50}{row.ours:<18}{row.paper}".rstrip() for row in rows))


@main.command()
@click.option(
    "--out", metavar="FILE", help="The HTML file to write. It is report.html by default, and none with --json."
)
@click.option("--json", "as_json", is_flag=True, help="Print the report's numbers as JSON.")
@shared.together(shared.name, shared.quarters, shared.sectors, shared.campaigns)
@shared.together(shared.exptime, shared.author, lake_argument)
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
@click.option("--quarter", type=int, metavar="N", help="Draw only this Kepler quarter. By default all are drawn.")
@click.option("--sector", type=int, metavar="N", help="Draw only this TESS sector.")
@click.option("--campaign", type=int, metavar="N", help="Draw only this K2 campaign, and add panels on its roll.")
@shared.exptime
@shared.author
@click.option("--joined", is_flag=True, help="Join the star's spans with one fit, which keeps its slow changes.")
@click.option("--fits", is_flag=True, help="Add the fit for each number of basis vectors.")
@click.option("--scan", is_flag=True, help="Add the scan for jumps, and the models of the five strongest events.")
@click.option(
    "--out",
    metavar="FILE",
    help="The .png, .pdf or .svg file to write. By default it is named like kic757076.png, "
    "or like kic757076_slow.png with --name slow.",
)
@shared.name
def plot(out: str | None, **flags: Any) -> None:
    """Draw one star before and after the correction.

    Give the star's KIC, TIC or EPIC number. If the lake has that number from two missions, name the catalogue too, as
    in TIC211916756. --fits and --scan need a single quarter, sector or campaign.
    """
    from arc2lake.analysis.style import write

    storage = options.storage(flags)
    figure = arc2lake.plot(**storage, **flags)
    write(figure, out := out or f"{figure.get_label()}.png")
    click.echo(out)


@main.command()
@click.option("--out", metavar="DIR", help="The folder in which to write a FITS file for each light curve.")
@click.option(
    "--flux-name",
    default="FLUX",
    show_default=True,
    metavar="NAME",
    help="The name of the FITS column for the corrected flux.",
)
@click.option(
    "--joined", is_flag=True, help="Write one file for each star, with its spans joined by one fit. It needs --out."
)
@click.option("--metrics", metavar="FILE", help="A .csv, .ecsv or .parquet file for the metrics of each light curve.")
@shared.together(shared.name, shared.selecting, lake_argument)
def export(**flags: Any) -> None:
    """Write corrected light curves as FITS, or the metrics as a table."""
    arguments = {"select": options.selection(flags), **options.storage(flags)}
    for path in arc2lake.export(**arguments, **flags):
        click.echo(path)
