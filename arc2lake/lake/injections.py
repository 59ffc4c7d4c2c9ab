"""Stored injection trials."""

from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

from arc2lake import schema
from arc2lake.lake.arrays import open_dataset
from arc2lake.lake.groups import Group
from arc2lake.lake.ledger.runs import injections_of
from arc2lake.missions import labels_of

if TYPE_CHECKING:
    import xarray as xr

PAPER_TESTS = ("sinusoids", "transits", "steps")
TESTS = tuple(schema.TRIALS)


def group_for(run: Group, test: str, trials: int, seed: int, selection: str) -> Group:
    return run.sibling(f"{run.name}.inject.{test}-n{trials}-s{seed}{selection}")


def stored(run: Group) -> dict[str, list[Group]]:
    """The run's complete injections, by test. Those made before the run's stars or vectors changed are left out."""
    current = run.attributes().get("fingerprint")
    found = defaultdict(list)
    for group in map(Group.checked, injections_of(run)):
        if group.manifest and group.attributes()["run_fingerprint"] == current:
            found[group.attributes()["test"]].append(group)
    return dict(found)


def open_together(groups: list[Group]) -> "xr.Dataset":
    """The trials of several groups as one table, each once, with its span, its seed and the method it measured."""
    import xarray as xr

    tables = []
    labels = labels_of([group.span for group in groups])
    seen: set[tuple[Any, ...]] = set()
    for group in groups:
        table = _without_repeats(open_dataset(group), group, seen)
        origin = labels[group.span] | {"seed": table.attrs["seed"], "method_version": table.attrs["method_version"]}
        tables.append(
            table.assign({name: ("trial", np.full(table.sizes["trial"], one)) for name, one in origin.items()})
        )
    joined = xr.concat(tables, "trial", combine_attrs="drop_conflicts")
    return joined.assign_coords(trial=np.arange(joined.sizes["trial"])).assign_attrs(trials=joined.sizes["trial"])


def _without_repeats(table: "xr.Dataset", group: Group, seen: set[tuple[Any, ...]]) -> "xr.Dataset":
    """A seed and a trial's number decide its signal, so a longer series of trials repeats a shorter one."""
    series = group.span, table.attrs["seed"], table.attrs["method_version"]
    is_ours = table.attrs["test"] in TESTS
    # A label may have been used for two functions, whose trials differ in what they measured.
    names = ("trial", "target") if is_ours else ("trial", "target", "rms_error")
    columns = (np.nan_to_num(table[name].values).tolist() for name in names)
    trials = [(*series, *values) for values in zip(*columns, strict=True)]
    is_new = [trial not in seen for trial in trials]
    seen.update(trials)
    return table if all(is_new) else table.isel(trial=np.flatnonzero(is_new))
