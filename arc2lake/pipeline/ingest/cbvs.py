"""Which of an ingest's CBV files each channel takes, and what the span's `cbv` group then shows."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress

from arc2lake.errors import DamageError
from arc2lake.lake import vectors
from arc2lake.lake.arrays import read_array
from arc2lake.lake.codec import fingerprint
from arc2lake.lake.documents import DIGESTS, LEDGER
from arc2lake.lake.groups import CBV, Group
from arc2lake.lake.ledger import inputs
from arc2lake.lake.ledger.inputs import Input, Outcome
from arc2lake.lake.ledger.lease import writing
from arc2lake.lake.store import Lake
from arc2lake.lake.vectors import Sets, VectorSet
from arc2lake.missions import Extent, Span
from arc2lake.summary import Summary, folded


def take(
    lake: Lake, files: list[Input], named: set[str], fresh: set[str], summary: Summary, *, is_for_one_run: bool
) -> dict[Span, Sets]:
    """Returns what the CBV `files` give each span. The `fresh` sources were read just now."""
    given = {}
    notes = []
    for span in sorted({one.span for one in files if one.span}):
        group = Group(lake, span, CBV)
        theirs = [one for one in files if one.span == span]
        given[span] = choose(theirs, named, summary)
        is_fresh = any(one.source in fresh for one in theirs)
        if not (is_fresh or any(one.source in named for one in theirs)) and _is_whole(group, thoroughly=False):
            continue
        shown, changed = _show(group, given[span], is_fresh=is_fresh, is_for_all=is_fresh and not is_for_one_run)
        if changed:
            notes.append((span, f"the lake has CBVs for {len(shown)} of {len(span.telescope.channels)} channels."))
        if not is_for_one_run:
            summary.duplicates |= _why_passed_over(span, shown, given[span])
    summary.notes += folded(notes)
    return given


def _why_passed_over(span: Span, shown: Sets, offered: Sets) -> dict[str, str]:
    left = {at: one for at, one in offered.items() if at not in shown or one.digest != shown[at].digest}
    near = _near(span, shown or offered, left)
    far = f"its cadences are far from those of the lake's other CBVs for {span}"
    return {one.origin: far for one in left.values()} | {
        origin: f"the lake has fuller or later CBVs for {count} of its channels"
        for origin, count in Counter(one.origin for one in near.values()).items()
    }


def choose(files: Iterable[Input], named: Collection[str], summary: Summary) -> Sets:
    """A file that was `named` as the CBVs wins; then the better vectors; then the last by name."""
    found = [(file, *item) for file in files for item in vectors.in_file(file.detail, file.file).items()]
    ranks = defaultdict(list)
    for _, channel, (rank, _) in found:
        ranks[channel].append(rank)
    offered = [
        (channel, (file.source in named, vectors.among(rank, ranks[channel]), file.file), one)
        for file, channel, (rank, one) in found
    ]
    chosen = {channel: one for channel, _, one in sorted(offered)}
    for channel, _, one in offered:
        if one.digest != chosen[channel].digest:
            summary.duplicates[one.origin] = f"the CBVs of {chosen[channel].origin} are taken in its place"
    return chosen


def _show(group: Group, offered: Sets, *, is_fresh: bool, is_for_all: bool) -> tuple[Sets, set[int]]:
    """Show the offered sets, where the group has none better. Returns what it shows, and the channels that changed.

    It also mends the group's ledger and, if a file was read just now, its arrays.
    """
    if _is_whole(group, thoroughly=is_fresh) and _merged(group, held := vectors.describe(group), offered) == held:
        return held, set()
    with writing(group, wait=True) as group:  # jobs for other spans may have been given the same folder
        held = recovered(group)
        shown = _merged(group, held, offered)
        for channel, one in held.items():  # so that a kill loses none, and earlier runs keep theirs
            if not vectors.read_kept(group.lake, one.digest):
                with suppress(DamageError):  # publishing says so, unless these are being replaced
                    vectors.keep(group.lake, vectors.read(group, channel, one.digest))
        changed = {channel for channel in shown if channel not in held or shown[channel].digest != held[channel].digest}
        stated = group.attributes().get(DIGESTS, {})
        for channel in changed if is_for_all else ():  # the same vectors may come back, after a run has taken others
            arrival = fingerprint(stated.get(str(channel)), shown[channel].digest)
            shown[channel] = shown[channel]._replace(arrival=arrival)
        publish(group, shown)
    return shown, changed


def publish(group: Group, sets: Mapping[int, VectorSet]) -> None:
    vectors.publish(group, sets, {channel: vectors.read(group, channel, one.digest) for channel, one in sets.items()})


def recovered(group: Group) -> Sets:
    """What the group shows, from the first sound record: its description, its arrays, or the log of inputs."""
    with suppress(DamageError):
        return vectors.describe(group)
    files = logged_files(group)
    known = {each.digest: each for one in files for _, each in vectors.in_file(one.detail, one.file).values()}
    with suppress(DamageError):
        if (checked := group.checked()).manifest:
            return _from_arrays(checked, known)
    with suppress(DamageError):  # with no manifest, only their digests vouch for the sets
        described = vectors.read_description(group)
        if all(one.digest in known or vectors.read_kept(group.lake, one.digest) for one in described.values()):
            return described
    return choose(files, (), Summary(""))


def logged_files(group: Group) -> list[Input]:
    logged = inputs.latest(group.lake, outcomes=[Outcome.CBV]).values()
    return [one for found in logged for one in found if one.span == group.span]


def _from_arrays(group: Group, known: Mapping[str, VectorSet]) -> Sets:
    sets = {}
    columns = (read_array(group, name) for name in ("channel", "data_release"))
    for row, (channel, release) in enumerate(zip(*columns, strict=True)):
        digest = vectors.keep(group.lake, vectors.read_shown(group, row))
        sets[int(channel)] = known.get(digest, VectorSet(digest, 0, "unknown"))._replace(data_release=int(release))
    return sets


def _merged(group: Group, held: Sets, offered: Sets) -> Sets:
    def rank(channel: int, one: VectorSet) -> vectors.Rank:
        try:
            return vectors.read(group, channel, one.digest).rank(one.data_release)
        except DamageError:
            return ()

    def is_no_worse(channel: int, one: VectorSet) -> bool:
        ranks = rank(channel, one), rank(channel, held[channel])
        return vectors.among(ranks[0], ranks) >= vectors.among(ranks[1], ranks)

    offered = _near(group.span, held or offered, offered)
    changed = {channel: one for channel, one in offered.items() if channel not in held or one[:2] != held[channel][:2]}
    changed |= {
        at: held[at]._replace(zero=one.zero)
        for at, one in offered.items()
        if at not in changed and held[at].zero is None  # an earlier release did not note it
    }
    return held | {at: one for at, one in changed.items() if at not in held or is_no_worse(at, one)}


def _near(span: Span, others: Sets, offered: Sets) -> Sets:
    """The offered sets that are of the same time as the `others`. A wrong SECTOR would stretch the group over years."""
    extents = sorted(one.extent(span)[:2] for one in others.values())
    middle = Extent(*extents[len(extents) // 2], math.nan)
    return {at: one for at, one in offered.items() if span.could_hold(middle.joined(one.extent(span)).size)}


def _is_whole(group: Group, *, thoroughly: bool) -> bool:
    try:
        checked = group.checked()
        for key in checked.manifest.digests if checked.manifest else ():
            if key.startswith(LEDGER):
                checked.require(key)
        for name in checked.variables() if thoroughly else ():
            read_array(checked, name)
    except DamageError:
        return False
    return checked.manifest is not None
