"""`arc2lake export`: corrected light curves as FITS, and the metrics as a table."""

import io
import json
import logging
import os
import re
import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd
import xarray as xr

from arc2lake import codes, run_spans, schema
from arc2lake.analysis.datasets import FIRST_SCORES, METRICS, star_table, with_raw
from arc2lake.analysis.finding import Finder, warn_of_refusals
from arc2lake.analysis.joined_files import joined_files
from arc2lake.analysis.stitching import lack_of_flux, suspicion
from arc2lake.archive import writing
from arc2lake.arguments import Target, instance
from arc2lake.errors import Arc2LakeError, UsageError, listing, number_of
from arc2lake.lake import harm
from arc2lake.lake.contents import Contents
from arc2lake.lake.documents import members_of
from arc2lake.lake.groups import Group
from arc2lake.lake.index import lookup
from arc2lake.lake.store import Lake
from arc2lake.missions import PRODUCTS, Span, labels_of
from arc2lake.settings import DEFAULT_NAME, Selection
from arc2lake.storage import Location, Options, PathLike, as_text, save
from arc2lake.version import __version__

log = logging.getLogger("arc2lake")
TABLE_FORMATS = (".csv", ".ecsv", ".parquet")
_OTHER_COLUMNS = {name: name.upper() for name in schema.cubes(schema.RESULT) if name not in ("flux", "flux_err")}
_OTHER_COLUMNS["pointing"] = "POINTING_MODEL"  # a header card is called POINTING
CADENCES_AT_ONCE = 2_000_000  # of all the stars that are in memory


def export(
    lake: PathLike,
    *,
    out: PathLike | None = None,
    metrics: PathLike | None = None,
    name: str = DEFAULT_NAME,
    select: Selection | None = None,
    flux_name: str = "FLUX",
    joined: bool = False,
    storage_options: Options | None = None,
) -> list[str]:
    """Write corrected light curves as FITS files, or the metrics as a table.

    Args:
        lake: The path or URL of the lake.
        out: A folder for the FITS files. There is one for each star and quarter, sector or campaign.
        metrics: A .csv, .ecsv or .parquet file for the metrics. It has one row for each light curve.
        name: The name of the run. A lake can hold several runs, each with its own settings.
        select: Which stars to export. By default it is every star of the run's quarters, sectors and campaigns. A star
            that the run did not correct gets a warning, and no FITS file.
        flux_name: The name of the FITS column for the corrected flux. lightkurve reads a column called "FLUX" whichever
            `flux_column` you ask it for, so choose another name if you want to read the other columns that way.
        joined: Whether to write one file for each star, in which one fit joins its selected quarters, sectors or
            campaigns. It keeps the slow changes that stitching the separate files by their medians would lose.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.

    Returns:
        The paths of the files that were written.

    Example:
        >>> one_star = arc2lake.Selection(targets=[900000001])
        >>> paths = arc2lake.export("demo.zarr", out="fits", metrics="metrics.csv", select=one_star)
        >>> len(paths)
        2
    """
    flux_name = str(flux_name).upper()
    if not re.fullmatch(r"[A-Z]\w{0,30}", flux_name, re.ASCII) or flux_name in (
        "CADENCENO",
        *_OTHER_COLUMNS.values(),
        *(product.span_word.upper() for product in PRODUCTS if joined),
        *(column for product in PRODUCTS for column in product.reader.columns.values()),
    ):
        raise UsageError(f"{flux_name!r} cannot name the column: use a new name of letters, digits and '_'")
    if out is None and metrics is None:
        raise UsageError("there is nothing to export: give --out for light curves, or --metrics for a table")
    if joined and out is None:
        raise UsageError("only light curves are joined, so --joined needs --out")
    suffix = None if metrics is None else os.path.splitext(as_text(metrics))[1].lower()
    if suffix is not None and suffix not in TABLE_FORMATS:
        raise UsageError(f"{metrics}: the metrics file must end in one of {listing(TABLE_FORMATS)}")
    selection = instance(select, Selection, "select")
    # A table's columns depend on the spans that were searched, and not on which of them have the stars.
    held = Contents(Lake.open(lake, storage_options))
    finder = Finder(held, run_spans.begun(held, name, selection), (), run_spans.uncorrected(held, name, selection))
    chosen = _choose(finder, name, selection, with_empty=metrics is not None)
    caveats = list(dict.fromkeys(filter(None, (run.span.product.caveat for run, positions in chosen if positions))))
    for caveat in caveats:
        log.info(caveat)
    written = []
    if out is not None:
        for file, content in joined_files(chosen, finder, flux_name) if joined else _files(chosen, flux_name):
            written.append((Location.of(out) / file).url)
            save(written[-1], content)
    if metrics is not None:
        save(metrics, _as_table(_metrics_of(chosen), suffix, " ".join(caveats)))
        written.append(Location.of(metrics).url)
    return written


def _files(chosen: list[tuple[Group, list[int]]], flux_name: str) -> Iterator[tuple[str, bytes]]:
    """The name and content of each light curve's."""
    doubts = []
    for run, positions in (one for one in chosen if one[1]):
        product = run.span.product
        cubes = with_raw(run, chunked=False).drop_dims(["event", "pixel"], errors="ignore")
        count = max(1, CADENCES_AT_ONCE // cubes.sizes["cadence"])
        for start in range(0, len(positions), count):
            block = cubes.isel(target=positions[start : start + count]).load()
            for star in (block.isel(target=index) for index in range(block.sizes["target"])):
                if (status := int(star["status"])) != codes.Status.OK:
                    warnings.warn(f"{lack_of_flux(run.span, int(star['target']), status)}; left out", stacklevel=3)
                    continue
                doubts += [suspicion([run.span], int(star["target"]), why) for why in harm.explained(product, star)][:1]
                file = product.archive.export_name(run.span, int(star["target"]), run.name)
                yield file, _as_fits(run.span, star, run.name, flux_name)
    if doubts:
        warnings.warn(
            f"the card SUSPECT is set in {number_of(len(doubts), 'file')}, such as: {doubts[0]}", stacklevel=3
        )


def _choose(finder: Finder, name: str, selection: Selection, *, with_empty: bool) -> list[tuple[Group, list[int]]]:
    """The run's groups that have selected stars, with the rows of those. `with_empty` adds its other complete ones."""
    held = finder.held
    selected: dict[Span, dict[int, Target]] = {}  # by row
    absent = {
        Target(one, catalog) for one in selection.single_targets for catalog in selection.named_catalogs.get(one, [""])
    }
    asked = len(absent)
    for span, entries in lookup.placed(held, finder.spans, selection.targets, with_planned=True).items():
        stars = sorted(entries.stars[["row", "channel", "target"]].tolist())
        absent -= {Target(target, own) for *_, target in (stars if absent else ()) for own in ("", span.catalog.name)}
        selected[span] = {
            row: Target(star[1], span.catalog.name) for row, *star in stars if selection.has_star(span, *star)
        }
    if absent and len(absent) == asked and not selection.target_ranges:
        raise finder.absence_error(absent)
    if lacking := [span for span in finder.uncorrected if selected.pop(span)]:
        if not any(selected.values()):
            raise Arc2LakeError(run_spans.lack_of_results(held, name, lacking))
        warnings.warn(run_spans.lack_of_results(held, name, lacking), stacklevel=3)
    blocked = _blocked(finder, selected) if selection.targets else set()
    rows = {span: [row for row, star in own.items() if star not in blocked] for span, own in selected.items()}
    if not any(rows.values()):
        raise Arc2LakeError(f"no star of {held.lake.root} is selected")
    finished = run_spans.finished(
        [run for run in finder.groups if rows[run.span] or (with_empty and finder.is_complete(run.span))]
    )
    if absent:
        warnings.warn(f"{finder.absence(absent)} The other targets are exported.", stacklevel=3)
    chosen = []
    for run in finished:
        size = members_of(run.document())["target"]["shape"][0]
        chosen.append((run, own := [row for row in rows[run.span] if row < size]))
        if later := len(rows[run.span]) - len(own):  # an ingest is adding them
            warnings.warn(f"left out: {number_of(later, 'star')} that {run} has yet to correct", stacklevel=3)
    return chosen


def _blocked(finder: Finder, selected: dict[Span, dict[int, Target]]) -> set[Target]:
    """The targets to leave out because they are in an unfinished span. None if all are, so that it is an error."""
    causes = {
        star: finder.why_unfinished(run)
        for run in finder.groups
        if not finder.is_complete(run.span)
        for star in selected[run.span].values()
    }
    if all(star in causes for own in selected.values() for star in own.values()):
        return set()
    warn_of_refusals({star.number: cause for star, cause in causes.items()})
    return set(causes)


def _as_fits(span: Span, star: xr.Dataset, name: str, flux_name: str) -> bytes:
    def card(variable: str) -> tuple[Any, str]:
        return star[variable].item(), star[variable].attrs["long_name"][:46]

    primary = {keyword: card(variable) for variable, keyword in span.product.keywords.items()}
    primary |= {
        "OBJECT": (span.catalog.star_name(int(star["target"])), ""),
        span.product.span_word.upper(): (span.number, ""),
    }
    if span.catalog.is_unnamed(int(star["target"])):
        del primary[span.catalog.keyword]
    keywords = {"CROWDSAP": "crowdsap", "FLFRCSAP": "flfrcsap", "CBV_NB": "n_cbv", "NJUMPS": "n_jumps"}
    table = {keyword: card(variable) for keyword, variable in keywords.items()}
    table |= {
        "ARC2STAT": (codes.Status(int(star["status"])).name.lower(), "how the correction ended"),
        "ARC2RUN": (name, "name of the run"),
        "ARC2SET": (json.dumps(star.attrs["settings"]), ""),
        "CBV_WTS": (star["weights"].values[: int(star["n_cbv"])].tolist(), ""),
    }
    table["TIMEDEL"] = span.cadence_days, "[d] time from one cadence to the next"
    sigma, flux_range, cdpp = (star[metric].values for metric in METRICS)
    table |= writing.metric_cards(sigma, flux_range, cdpp, bool(star["noise_rose"]))
    if (reasons := harm.reasons_of(span.product, star)) or "suspect" in star:
        table |= writing.suspect_cards(reasons)
    names = {"time": "TIME", "cadence": "CADENCENO", "flux": flux_name, "flux_err": f"{flux_name}_ERR"}
    names["jump_flux"] = "JUMP_FLUX"
    if "sap_flux_err" not in span.product.reader.columns:
        del names["flux_err"]
    if caveat := span.product.caveat:
        table["ARC2NOTE"] = caveat, ""
    names |= {variable: column for variable, column in span.product.reader.columns.items() if variable in star}
    names |= {variable: column for variable, column in _OTHER_COLUMNS.items() if variable in star}
    if "pointing" in star:
        table["POINTING"] = codes.Pointing(int(star["pointing_status"])).name.lower(), "what the pointing stage did"
    rounded = schema.rounded_in(span.product)
    columns = {column: star[variable].values for variable, column in names.items() if variable not in rounded}
    return writing.light_curve(span.product, primary, table, columns)


def flat_metrics(run: Group) -> pd.DataFrame:
    """One row for each star, with codes as words."""
    stars = star_table(run, chunked=False).load()
    columns: dict[str, Any] = dict(run.span.labels)
    for name in ("target", "channel", run.span.telescope.magnitude, *map(str, stars)):
        variable = stars[name]
        if "stage" in variable.dims:
            columns |= {f"{name}_{stage}": variable.sel(stage=stage).values for stage in codes.STAGES}
        elif "flag_masks" in variable.attrs:
            words = {value: " ".join(codes.names(codes.Suspicion(value))) for value in set(variable.values.tolist())}
            columns[name] = pd.Series(variable.values).map(words)
        elif meanings := variable.attrs.get("flag_meanings"):
            columns[name] = pd.Categorical.from_codes(variable.values, meanings.split())
        else:
            columns[name] = variable.values
    return pd.DataFrame(columns)


def _metrics_of(chosen: list[tuple[Group, list[int]]]) -> pd.DataFrame:
    labels = labels_of([run.span for run, _ in chosen])
    parts = [flat_metrics(run).iloc[positions].assign(**labels[run.span]) for run, positions in chosen]
    table = pd.concat(parts, ignore_index=True)
    coded = {name: part[name].cat.categories for part in parts for name in part.select_dtypes("category")}
    for name, words in coded.items():  # a product that lacks the stage gets its first code, such as "not_tried"
        table[name] = table[name].fillna(words[0]).astype(str)
    names = dict.fromkeys(name for one in labels.values() for name in one)
    if "catalog" in names:  # each mission's rows leave the others' columns empty
        table = table.astype({name: "Int64" for name in names if name not in ("catalog", "author")})
    released = ("target", "channel", *(product.telescope.magnitude for product in PRODUCTS), *FIRST_SCORES)
    others = (name for name in table if name not in names)
    return table[[*names, *sorted(others, key=lambda name: not name.startswith(released))]]  # new scores come last


def _as_table(frame: pd.DataFrame, suffix: str | None, note: str) -> bytes:
    frame.attrs = {"arc2lake_version": __version__} | ({"note": note} if note else {})
    if suffix == ".parquet":
        return bytes(frame.to_parquet(index=False))
    if suffix == ".csv":
        return str(frame.to_csv(index=False)).encode()
    from astropy import units
    from astropy.table import Table

    table = Table.from_pandas(frame)
    text = io.StringIO()
    table.meta.update(frame.attrs)
    known = {
        name: one
        for product in reversed(PRODUCTS)
        for name, one in schema.named(schema.RESULT, product).items()
        if product.telescope.magnitude in frame
    }
    if "catalog" in frame:
        known["target"] = known["target"]._replace(long_name="number in the catalog")
    for column in table.itercols():
        if variable := known.get(column.name) or known.get(column.name.split("_")[0]):
            column.description = variable.long_name
            # astropy's own "ppm" is not read back without enabling the CDS units.
            column.unit = {"ppm": units.Unit(1e-6), "mag": units.mag}.get(variable.units)
    table.write(text, format="ascii.ecsv")
    return text.getvalue().encode()
