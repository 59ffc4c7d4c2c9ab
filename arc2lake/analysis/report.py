"""`arc2lake report`: one self-contained page on how a run went."""

import base64
from collections import defaultdict
from typing import Any, NamedTuple

import jinja2
from matplotlib.figure import Figure

from arc2lake import run_spans
from arc2lake.analysis import run_figures, style
from arc2lake.analysis.choosing import Numbers, begun
from arc2lake.analysis.finding import Finder
from arc2lake.analysis.overview_figure import Shown, draw_overview
from arc2lake.analysis.report_numbers import MOST_LISTED, Part, part_of
from arc2lake.arguments import Target
from arc2lake.lake.contents import Contents
from arc2lake.lake.groups import Group
from arc2lake.lake.ledger import inputs
from arc2lake.lake.store import Lake
from arc2lake.missions import Span
from arc2lake.settings import DEFAULT_NAME
from arc2lake.storage import Options, PathLike, save
from arc2lake.version import __version__


def report(
    lake: PathLike,
    out: PathLike | None = None,
    *,
    name: str = DEFAULT_NAME,
    quarters: Numbers = None,
    sectors: Numbers = None,
    campaigns: Numbers = None,
    exptime: int | None = None,
    author: str | None = None,
    storage_options: Options | None = None,
) -> dict[str, Any]:
    """Summarise how a run went, as numbers and optionally as an HTML page with figures.

    The scatter σ and the range R cannot be compared between missions, pipelines or cadence lengths, so the report has a
    separate part for each of those.

    Args:
        lake: The path or URL of the lake.
        out: The HTML file to write. By default none is written.
        name: The name of the run. A lake can hold several runs, each with its own settings.
        quarters: Kepler quarters to read, such as `[5, 6]`. By default all are read.
        sectors: TESS sectors to read. By default all are read.
        campaigns: K2 campaigns to read. By default all are read.
        exptime: Read only light curves with this cadence length, in seconds.
        author: Read only the light curves of this pipeline, which is named as for `open_star`.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.

    Returns:
        A dictionary of plain values for the first part, with any other parts in a list under "further". Each part gives
        its quarters, sectors or campaigns together, and then each one alone in a list under "spans". "suspect"
        counts the stars that you should distrust, and "in_doubt" lists the first 20 with their reasons. "events" counts
        the places that the search for jumps examined, by the shape that fitted best. They are not detections.

    Example:
        >>> numbers = arc2lake.report("demo.zarr", "report.html")
        >>> numbers["light_curves"]
        240
    """
    opened = Lake.open(lake, storage_options)
    alike = defaultdict(list)
    for group in run_spans.finished(
        begun(opened, name, quarters=quarters, sectors=sectors, campaigns=campaigns, exptime=exptime, author=author)
    ):
        alike[group.span.product, group.span.cadence_days].append(group)
    parts = [part_of(groups) for groups in alike.values()]
    numbers = {"lake": str(opened.root), "run": name, "arc2lake_version": __version__, **parts[0].numbers}
    numbers |= inputs.set_aside(opened) | ({"further": [part.numbers for part in parts[1:]]} if parts[1:] else {})
    if out is not None:
        pages = [_as_html(part, f"part{number}", len(parts) > 1) for number, part in enumerate(parts, start=1)]
        page = _template("report.html").render(numbers, parts=pages, most_listed=MOST_LISTED)
        save(out, page.encode(errors="backslashreplace"))
    return numbers


@style.styled
def _star_figure(held: Contents, run: Group, target: int) -> Figure:
    figure = style.new_figure(3.6)
    draw_overview(figure, Shown.of(Finder(held, [run]).one(Target(target))), compact=True)
    return figure


def _image(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(style.to_bytes(figure, "png", 130)).decode()


def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("arc2lake.analysis", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = lambda value, form=",": "–" if value is None else format(value, form)
    environment.filters["words"] = lambda code: code.replace("_", " ")
    return environment.get_template(name)


class _Html(NamedTuple):
    title: str
    topics: dict[str, str]  # headings, by anchor
    spans: list[Span]
    stars: str  # those to distrust or to look at. Every part's come before any statistics
    statistics: str


def _as_html(part: Part, anchor: str, has_heading: bool) -> _Html:
    groups, numbers, stars, events, trials = part
    product = groups[0].span.product
    word = product.span_word
    by_number = {run.span.number: run for run in groups}
    shown = dict.fromkeys((star[word], star["target"]) for star in numbers["in_doubt"] + numbers["worth_a_look"])
    images = {}
    if len(stars):
        figures = run_figures.comparison, run_figures.scores, run_figures.focal_plane
        images = {draw.__name__: _image(draw(stars, product)) for draw in figures}
    if len(events):
        images["jumps"] = _image(run_figures.jumps(events, with_cadences=len(groups) == 1))
    for number, theirs in stars.groupby(word) if len(groups) > 1 else ():
        figure = run_figures.one_span(theirs, events[events["number"] == number], product)
        images[by_number[number].span.node] = _image(figure)
    author = f" ({numbers['author']})" if "author" in numbers else ""
    title = f"{product.mission}{author} at {groups[0].span.cadence_phrase}"
    held = Contents(groups[0].lake)
    topics: dict[str, str] = {}
    context = dict(
        numbers,
        product=product,
        span_of={number: run.span for number, run in by_number.items()},
        title=title,
        anchor=anchor,
        topics=topics,  # which the template fills in
        has_heading=has_heading,
        images=images,
        star_images={key: _image(_star_figure(held, by_number[key[0]], key[1])) for key in shown},
        injection_images={test: _image(run_figures.injection(table)) for test, table in trials.items()},
        most_listed=MOST_LISTED,
    )
    texts = (_template(name).render(context) for name in ("stars.html", "part.html"))
    return _Html(title, topics, [run.span for run in groups], *texts)
