"""`arc2lake inject`: what a run's correction does to known signals."""

import re
import warnings
from typing import TYPE_CHECKING

import numpy as np

from arc2lake import run_spans
from arc2lake.arguments import instance, whole
from arc2lake.errors import Arc2LakeError, UsageError, listing
from arc2lake.lake import injections
from arc2lake.lake.contents import Contents
from arc2lake.lake.index import lookup
from arc2lake.lake.store import Lake
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.inject import inject_span
from arc2lake.pipeline.inject_joined import inject_joined
from arc2lake.science.correction import METHOD_VERSION
from arc2lake.science.injection import joined_trials
from arc2lake.science.injection.trials import Signal
from arc2lake.settings import DEFAULT_NAME, Selection
from arc2lake.storage import Options, PathLike

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


def inject(
    lake: PathLike,
    signal: str | Signal = "sinusoids",
    *,
    trials: int = 500,
    seed: int = 0,
    label: str = "custom",
    joined: bool = False,
    out: PathLike | None = None,
    name: str = DEFAULT_NAME,
    select: Selection | None = None,
    client: "Client | None" = None,
    workers: int | None = None,
    progress: bool = True,
    storage_options: Options | None = None,
) -> "xr.Dataset":
    """Measure what a run's correction does to signals that are added to its stars.

    Each trial adds a known signal to one star, and corrects the star with and without it, as the run did. The
    difference between the two is the recovered signal. The trials are stored beside the run, whose own results do not
    change.

    Args:
        lake: The path or URL of the lake.
        signal: The kind of signal. "sinusoids", "transits" and "steps" are the tests of Aigrain et al. (2017). The
            others are "slow_waves", "dropouts", "flares", "eclipses", "long_transits", "comets" and "survival", which
            is a grid of sinusoids. You can also give a function of the times, in the mission's own days, and of a NumPy
            random generator, which returns the signal as a fraction of the star's flux.
        trials: The number of trials in each quarter, sector or campaign. No star is used twice until all have been
            used.
        seed: The seed that decides the stars and the signals.
        label: The name under which a function's trials are stored. They replace earlier trials with the same label,
            number and seed.
        joined: Whether to add each signal to all of a star's quarters, sectors or campaigns, and to score it after they
            are joined. The signal is then "slow_waves", "random_walks", "sinusoids", "survival" or a function.
            `trials` counts all the trials, and they are not stored.
        out: For the signal "survival", a .png, .pdf or .svg file in which to draw the share that is recovered against
            period and amplitude. With `joined`, it shows one span beside the joined curve.
        name: The name of the run whose settings, vectors and priors are used.
        select: Which stars to draw from. By default it is all that the run corrected.
        client: A Dask client whose cluster does the work. By default the current client is used. If there is none, a
            local cluster is started when the work is large enough to need one.
        workers: The largest number of worker processes for a local cluster. By default there is one for each core.
        progress: Whether to show progress bars on stderr.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.

    Returns:
        An xarray Dataset along `trial`. `recovered_share` is the share of the signal that survived, and `pearson` is
        the correlation of the recovered signal with the injected one. Each named signal adds variables of its own.
        Joined trials have `relative_error`, and `stitched_error` for what dividing by medians would leave.

    Example:
        >>> trials = arc2lake.inject("demo.zarr", "transits", trials=20)
        >>> bool(trials["recovered_share"].median() > 0.9)
        True
    """
    known = joined_trials.SIGNALS if joined else injections.TESTS
    if not callable(signal) and not (isinstance(signal, str) and signal in known):
        if isinstance(signal, str) and signal in joined_trials.SIGNALS:
            raise UsageError(f"{signal} run through many spans, so they need --joined")
        what = "a joined signal" if joined else "the signal"
        raise UsageError(f"{what} must be a function or one of {listing(known)}, not {signal!r}")
    if not re.fullmatch(r"\w{1,40}", label, re.ASCII) or label in injections.PAPER_TESTS:
        raise UsageError(f"the label {label!r} must be letters, digits and '_', and not one of the paper's tests")
    trials = whole(trials, "trials")
    seed = whole(seed, "seed")
    if trials < 1 or seed < 0:
        raise UsageError("there must be at least one trial, and the seed cannot be negative")
    if out is not None:
        from arc2lake.analysis import style, survival_figure  # the import of matplotlib is slow

        if signal != "survival":
            raise UsageError("only the signal 'survival' is drawn. `report` draws the stored trials of the others")
        style.format_of(out)
    selection = instance(select, Selection, "select")
    held = Contents(Lake.open(lake, storage_options))
    groups = run_spans.begun(held, name, selection)
    if selection.targets:  # a span that has none of them need not be finished
        found = lookup.placed(held, [run.span for run in groups], selection.targets, with_planned=True)
        groups = [run for run in groups if found[run.span].stars.size] or groups
    groups = run_spans.finished(groups)
    with Cluster(client, workers, progress) as cluster:
        if joined:
            measured = inject_joined(groups, signal, trials, seed, selection, cluster)
        else:
            stored = [inject_span(run, signal, trials, seed, label, selection, cluster) for run in groups]
            done = [group.checked() for group in stored if group]
            measured = injections.open_together(done).load().drop_encoding() if done else None
    if measured is None:
        raise Arc2LakeError(f"no corrected star of the run {name!r} is selected")
    if (made := groups[0].attributes()["method_version"]) != METHOD_VERSION:
        methods = listing([METHOD_VERSION] if joined else np.unique(measured["method_version"]))
        warnings.warn(
            f"the run {name!r} was made by method {made}; these trials measure method {methods}", stacklevel=2
        )
    if out is not None:
        style.write(survival_figure.survival(survival_figure.panels_of(measured)), out)
    return measured
