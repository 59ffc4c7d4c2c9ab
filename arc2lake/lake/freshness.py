"""Whether a result is out of date.

A raw or cbv group states digests of its parts, and a run states those that it was made from. Each says so in its own
zarr.json, and readers compare the two. So no kill, rival or backup can leave an old result looking sound.
"""

from collections.abc import Iterable

from arc2lake.errors import Arc2LakeError, DamageError, listing
from arc2lake.lake.contents import Contents
from arc2lake.lake.documents import ANY_OTHER, DIGESTS, MADE_FROM, Attributes
from arc2lake.lake.groups import RAW, Group, run_behind
from arc2lake.missions import span_at


class Unfinished(Arc2LakeError):
    """A run cannot be read in some span until its command is run again."""


def unfinished_error(runs: list[Group]) -> Arc2LakeError:
    """Damage to the metadata can look the same, and is named if it is the cause."""
    lake = runs[0].lake
    paths = dict.fromkeys(path for run in runs for path in (str(run), *run.attributes().get(MADE_FROM, ())))
    sources = (Group(lake, span, path.split("/")[1]) for path in paths if (span := span_at(path.split("/")[0])))
    try:
        list(lake.each(Group.checked, sources))
    except DamageError as error:
        return error
    return Unfinished(f"{listing(runs, 18)} of {lake.root} is unfinished or out of date. Run its command again.")


def digests_in(source: Attributes, parts: Iterable[object]) -> dict[str, str]:
    """What a group now states of these parts: a channel's number, a curve's name, or `ALL_STARS`."""
    digests = source.get(DIGESTS, {})
    return {part: digests.get(part, digests.get(ANY_OTHER, "")) for part in map(str, parts)}


def changed_parts(run: Attributes, path: str, source: Attributes) -> set[str]:
    """The parts of the group at `path` that are not as the run found them. One that is gone has not changed."""
    found = run.get(MADE_FROM, {}).get(path, {})
    return {part for part, digest in digests_in(source, found).items() if digest and digest != found[part]}


def changed_channels(held: Contents, run: Attributes, name: str = RAW) -> list[int]:
    """Those whose stars the run learned from, or whose vectors it took, and which have changed since."""
    paths = (path for path in run.get(MADE_FROM, ()) if path.endswith(f"/{name}"))
    return sorted({int(part) for path in paths for part in changed_parts(run, path, held.at(path)) if part.isdecimal()})


def is_outdated(held: Contents, path: str, attributes: Attributes) -> bool:
    """For a run; or for its derived vectors or injections, which go with it."""
    if (run_path := run_behind(path)) != path:
        run = held.at(run_path)
        is_of_another = attributes.get("run_fingerprint", run.get("fingerprint")) != run.get("fingerprint")
        return is_of_another or is_outdated(held, run_path, run)
    return any(changed_parts(attributes, source, held.at(source)) for source in attributes.get(MADE_FROM, ()))
