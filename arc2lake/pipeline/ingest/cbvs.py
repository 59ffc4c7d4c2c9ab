"""Which of an ingest's CBV files each channel takes, and what the quarter's `cbv` group then shows."""

from collections.abc import Collection, Iterable, Mapping

from arc2lake.errors import DamageError
from arc2lake.lake import vectors
from arc2lake.lake.arrays import read_array
from arc2lake.lake.groups import RAW, Group
from arc2lake.lake.ledger import runs
from arc2lake.lake.ledger.inputs import Input
from arc2lake.lake.ledger.lease import writing
from arc2lake.lake.vectors import VectorSet
from arc2lake.summary import Summary

Sets = dict[int, VectorSet]


def choose(files: Iterable[Input], named: Collection[str], summary: Summary) -> Sets:
    """A file that was `named` as the CBVs wins; then the better vectors; then the last by name."""
    offered = [
        (channel, (file.source in named, rank, file.file), one)
        for file in files
        for channel, (rank, one) in vectors.in_file(file.detail, file.file).items()
    ]
    chosen = {channel: one for channel, _, one in sorted(offered)}
    for channel, _, one in offered:
        if one.digest != chosen[channel].digest:
            summary.duplicates[one.origin] = f"the CBVs of {chosen[channel].origin} are taken in its place"
    return chosen


def show(group: Group, offered: Sets, *, is_fresh: bool) -> tuple[Sets, set[int]]:
    """Show the offered sets, where the group has none better. Returns what it shows, and the channels that changed.

    Files that were read just now are also used to mend the group.
    """
    held = _held(group)
    if _merged(group, held, offered) == held and _is_whole(group, thoroughly=is_fresh):
        return held, set()
    with writing(group, wait=True) as group:  # jobs for other quarters may have been given the same folder
        held = _held(group)
        for channel, one in held.items():  # so that a kill loses none, and earlier runs keep theirs
            if vectors.read_kept(group.lake, group.span, one.digest) is None:
                vectors.keep(group.lake, vectors.read(group, channel, one.digest))
        shown = _merged(group, held, offered)
        publish(group, shown)
    return shown, {channel for channel in shown if channel not in held or shown[channel].digest != held[channel].digest}


def publish(group: Group, sets: Mapping[int, VectorSet]) -> None:
    vectors.publish(group, sets, {channel: vectors.read(group, channel, one.digest) for channel, one in sets.items()})


def _held(group: Group) -> Sets:
    try:
        return vectors.describe(group)
    except DamageError:
        if group.attributes().get("complete"):
            raise
        return {}  # repair has withdrawn it


def _merged(group: Group, held: Sets, offered: Sets) -> Sets:
    def rank(channel: int, one: VectorSet) -> tuple[bool, int]:
        return vectors.rank(vectors.read(group, channel, one.digest), one.data_release)

    changed = {channel: one for channel, one in offered.items() if channel not in held or one[:2] != held[channel][:2]}
    return held | {
        channel: one
        for channel, one in changed.items()
        if channel not in held or rank(channel, one) >= rank(channel, held[channel])
    }


def _is_whole(group: Group, *, thoroughly: bool) -> bool:
    try:
        checked = group.checked()
        for name in checked.variables() if thoroughly else ():
            read_array(checked, name)
    except DamageError:
        return False
    return checked.manifest is not None


def outdate_runs(group: Group, channels: set[int]) -> list[str]:
    """Have the quarter's runs take up the group's new vectors when they are next corrected."""
    if not channels or not runs.runs_of(group.lake, group.span):
        return []
    with writing(group.sibling(RAW)) as raw:
        return runs.mark_outdated(raw, channels, vectors_only=True)
