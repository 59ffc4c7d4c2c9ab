"""`arc2lake export`: corrected light curves as FITS, and the metrics as a table."""

import io
import json
import os
import re
from typing import Any

import pandas as pd
import xarray as xr

from arc2lake import codes
from arc2lake.analysis.datasets import METRICS, SCORES, SCORES_SINCE_METHOD_2, star_table, with_raw
from arc2lake.analysis.stars import unknown_stars, warn_if_uncorrected
from arc2lake.archive import writing
from arc2lake.arguments import instance
from arc2lake.errors import Arc2LakeError, UsageError, listing
from arc2lake.lake import schema
from arc2lake.lake.arrays import read_array
from arc2lake.lake.groups import Group
from arc2lake.lake.ledger import runs
from arc2lake.lake.store import Lake
from arc2lake.missions import KEPLER, Span
from arc2lake.settings import DEFAULT_NAME, Selection
from arc2lake.storage import Location, Options, PathLike, as_text, save

TABLE_FORMATS = (".csv", ".ecsv", ".parquet")
STARS_AT_ONCE = 64


def export(
    lake: PathLike,
    *,
    out: PathLike | None = None,
    metrics: PathLike | None = None,
    name: str = DEFAULT_NAME,
    select: Selection | None = None,
    flux_name: str = "FLUX",
    storage_options: Options | None = None,
) -> list[str]:
    """Write the selected stars' results as files, and return their paths.

    Args:
        out: A folder for FITS light curves, one for each star and quarter. Their FLUX column is the corrected flux.
        metrics: A .csv, .ecsv or .parquet file, with one row for each star and quarter.
        flux_name: What to call that column. lightkurve takes one called FLUX whichever `flux_column` it is asked for.
    """
    flux_name = str(flux_name).upper()
    if not re.fullmatch(r"[A-Z]\w{0,30}", flux_name, re.ASCII) or flux_name in (
        "CADENCENO",
        "JUMP_FLUX",
        *KEPLER.columns.values(),
    ):
        raise UsageError(f"{flux_name!r} cannot name the column: use a new name of letters, digits and '_'")
    if out is None and metrics is None:
        raise UsageError("there is nothing to export: give --out for light curves, or --metrics for a table")
    suffix = None if metrics is None else os.path.splitext(as_text(metrics))[1].lower()
    if suffix is not None and suffix not in TABLE_FORMATS:
        raise UsageError(f"{metrics}: the metrics file must end in one of {listing(TABLE_FORMATS)}")
    chosen = _choose(Lake.open(lake, storage_options), name, instance(select, Selection, "select"))
    written = []
    for run, positions in chosen if out is not None else ():
        quarter = with_raw(run, chunked=False).drop_dims("event")
        for start in range(0, len(positions), STARS_AT_ONCE):
            block = quarter.isel(target=positions[start : start + STARS_AT_ONCE]).load()
            for star in (block.isel(target=index) for index in range(block.sizes["target"])):
                warn_if_uncorrected(star)
                file = run.span.mission.file_name(run.span, int(star["target"]), name)
                written.append((Location.of(out or ".") / file).url)
                save(written[-1], _as_fits(run.span, star, name, flux_name))
    if metrics is not None:
        table = pd.concat([flat_metrics(run).iloc[positions] for run, positions in chosen], ignore_index=True)
        save(metrics, _as_table(table, suffix))
        written.append(Location.of(metrics).url)
    return written


def _choose(lake: Lake, name: str, selection: Selection) -> list[tuple[Group, list[int]]]:
    chosen, held = [], {}
    for run in runs.finished(lake, name, selection.quarters):
        held[run.span.number] = read_array(run, "target")
        stars = enumerate(zip(read_array(run, "channel").tolist(), held[run.span.number].tolist(), strict=True))
        chosen.append((run, [position for position, star in stars if selection.has_star(run.span, *star)]))
    if unknown := set(selection.targets or ()).difference(*(targets.tolist() for targets in held.values())):
        raise unknown_stars(lake, sorted(unknown), held)
    if not any(positions for _, positions in chosen):
        raise Arc2LakeError(f"no star of {lake.root} is selected")
    return chosen


def _as_fits(span: Span, star: xr.Dataset, name: str, flux_name: str) -> bytes:
    def card(variable: str) -> tuple[Any, str]:
        return star[variable].item(), star[variable].attrs["long_name"][:46]

    primary = {keyword: card(variable) for variable, keyword in span.mission.keywords.items()}
    primary |= {
        "OBJECT": (span.mission.star_name(int(star["target"])), ""),
        span.mission.span_word.upper(): (span.number, ""),
    }
    keywords = {"CROWDSAP": "crowdsap", "FLFRCSAP": "flfrcsap", "CBV_NB": "n_cbv", "NJUMPS": "n_jumps"}
    table = {keyword: card(variable) for keyword, variable in keywords.items()}
    table |= {
        "ARC2STAT": (codes.Status(int(star["status"])).name.lower(), "how the correction ended"),
        "ARC2RUN": (name, "name of the run"),
        "ARC2SET": (json.dumps(star.attrs["settings"]), ""),
        "CBV_WTS": (star["weights"].values[: int(star["n_cbv"])].tolist(), ""),
    }
    table |= writing.metric_cards(*(star[metric].values for metric in METRICS))
    names = {"time": "TIME", "cadence": "CADENCENO", "flux": flux_name, "flux_err": f"{flux_name}_ERR"}
    names["jump_flux"] = "JUMP_FLUX"
    columns = {column: star[variable].values for variable, column in {**names, **span.mission.columns}.items()}
    return writing.light_curve(span.mission, primary, table, columns)


def flat_metrics(run: Group) -> pd.DataFrame:
    """One row for each star, with codes as words."""
    stars = star_table(run, chunked=False).load()
    columns = {
        "quarter": run.span.number,
        **{name: stars[name].values for name in ("target", "channel", "kepmag", *SCORES)},
    }
    for name in SCORES:
        if flags := schema.RESULT[name].flags:
            columns[name] = pd.Categorical.from_codes(stars[name].values, codes.names(flags))
    columns |= {
        f"{metric}_{stage}": stars[metric].sel(stage=stage).values for metric in METRICS for stage in codes.STAGES
    }
    return pd.DataFrame(columns | {name: stars[name].values for name in SCORES_SINCE_METHOD_2 if name in stars})


def _as_table(frame: pd.DataFrame, suffix: str | None) -> bytes:
    frame = frame.astype({"status": str, "prior": str})
    if suffix == ".parquet":
        return bytes(frame.to_parquet(index=False))
    if suffix == ".csv":
        return str(frame.to_csv(index=False)).encode()
    from astropy import units
    from astropy.table import Table

    table, text = Table.from_pandas(frame), io.StringIO()
    for column in table.itercols():
        if variable := schema.RESULT.get(column.name) or schema.RESULT.get(column.name.split("_")[0]):
            column.description = variable.long_name
            # astropy's own "ppm" is not read back without enabling the CDS units.
            column.unit = {"ppm": units.Unit(1e-6), "mag": units.mag}.get(variable.units)
    table.write(text, format="ascii.ecsv")
    return text.getvalue().encode()
