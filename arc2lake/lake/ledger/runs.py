"""A named run in one span: its record of what it was asked for, and the groups that come from it."""

import re
from dataclasses import replace
from typing import NamedTuple

from arc2lake.errors import UsageError
from arc2lake.lake import legacy
from arc2lake.lake.documents import LEDGER, METADATA
from arc2lake.lake.groups import Group, groups_of, is_run
from arc2lake.lake.ledger import recorded, records, row_table
from arc2lake.lake.store import Lake
from arc2lake.lake.vectors import DESCRIPTION, VectorSet
from arc2lake.missions import Span
from arc2lake.settings import Resolved

RECORD = f"{LEDGER}/run.jsonl.gz"


class Run(NamedTuple):
    settings: Resolved
    method_version: int
    targets: list[int]  # all that were ever selected
    channels: dict[int, str]  # the fingerprint of what each channel's stars share
    vectors: dict[int, VectorSet]  # the ingested ones that it uses
    variables: list[str]  # that it was begun with, and keeps
    made_from: dict[str, dict[str, str]]  # as in its attributes, which are written later


def check_name(name: str) -> None:
    if not isinstance(name, str):
        raise UsageError(f"a run's name must be text, not {name!r}")
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,63}", name, re.ASCII) or not is_run(name) or name == METADATA:
        raise UsageError(
            f"{name!r} cannot name a run: use letters, digits, '_', '-' and '.', "
            "and not 'raw', 'cbv', '.cbv' or '.inject'"
        )


def save(group: Group, run: Run) -> None:
    by_channel = {"channels": list(run.channels.items()), "vectors": list(run.vectors.items())}
    group.write(RECORD, records.encode_list([run._asdict() | {"settings": recorded.plain(run.settings)} | by_channel]))


def load(group: Group) -> Run | None:
    if not (stored := next(records.read_list(group, RECORD), None)):
        return None
    stored = legacy.run_record(stored, group, DESCRIPTION)
    stored["settings"] = recorded.from_plain(stored["settings"], group.span.product)
    stored["vectors"] = {number: VectorSet(*one) for number, one in stored["vectors"]}
    stored["channels"] = dict(stored["channels"])
    return Run(*(stored[field] for field in Run._fields))


def load_existing(group: Group) -> Run:
    if not (run := load(group)):
        raise group.missing(RECORD)
    return run


def as_asked_today(run: Run, span: Span, asked: Resolved) -> Run:
    """With today's default mask, if that is `asked` for and an older method gave the run its own default."""
    mask = legacy.mask_today(span, run.settings.prior, run.settings.quality_mask)
    is_default = run.method_version < legacy.FIRST_OF_TODAY and mask == asked.quality_mask
    return run._replace(settings=replace(run.settings, quality_mask=mask)) if is_default else run


def differs_from_its_stars(group: Group) -> bool:
    """Whether a complete run is out of date in a way that its attributes cannot show."""
    return legacy.differs_from_its_stars(group, lambda: (load_existing(group), row_table.load_complete(group)))


def runs_of(lake: Lake, span: Span) -> list[Group]:
    return [group for group in groups_of(lake, span) if is_run(group.name)]


def derived_vectors(run: Group) -> Group:
    return run.sibling(f"{run.name}.cbv")


def injections_of(run: Group) -> list[Group]:
    return [group for group in groups_of(run.lake, run.span) if group.name.startswith(f"{run.name}.inject.")]


def discard(run: Group) -> None:
    """Delete a run, with the vectors and injections that came from it."""
    for group in (*injections_of(run), derived_vectors(run), run):
        group.delete()
