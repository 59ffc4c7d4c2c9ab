"""What a command did, for programs and for people."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from arc2lake.errors import listing

MOST_NAMED = 20
MOST_PLACES = 3


@dataclass
class Summary:
    """What `ingest`, `correct`, `run` or `demo` did. Printing it gives the closing lines of the command.

    Args:
        lake: The path or URL of the lake.
        added: The number of light curves that were new to the lake.
        replaced: The number that replaced an older file, or a lower data release, of the same star.
        unchanged: The number that the lake already had.
        duplicates: For each file that gave a star a second time, why it was passed over.
        not_observed: The number of stars that the archive does not have in a quarter, sector or campaign that was asked
            for.
        unselected: The number of light curves outside the selection.
        skipped: The number of files of each other kind, such as pixel files.
        rejected: For each file that could not be used, the cause.
        corrected: The number of light curves that this call computed, including any that failed.
        reused: The number whose results were already in the lake.
        failed: The number that could not be corrected, for each status.
        notes: Other remarks, such as the median CDPP and any warnings.

    Example:
        >>> summary = arc2lake.correct("demo.zarr")
        >>> summary.ok, summary.corrected, summary.reused
        (True, 0, 240)
    """

    lake: str
    added: int = 0
    replaced: int = 0
    unchanged: int = 0
    duplicates: dict[str, str] = field(default_factory=dict)
    not_observed: int = 0
    unselected: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    rejected: dict[str, str] = field(default_factory=dict)
    corrected: int = 0
    reused: int = 0
    failed: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """True if no input was rejected and no star failed."""
        return not self.rejected and not self.failed

    def __str__(self) -> str:
        lines = [f"Lake: {self.lake}"]
        ingested = {"added": self.added, "replaced": self.replaced, "already there": self.unchanged}
        ingested |= {"not selected": self.unselected, "not observed": self.not_observed}
        if any(ingested.values()):
            lines.append(f"Light curves: {counted(ingested)}")
        lines += set_aside(self.skipped, self.duplicates, self.rejected)
        if self.corrected or self.reused:
            lines.append(f"Correction: {counted({'computed': self.corrected, 'already done': self.reused})}")
        if self.failed:
            lines.append(f"Failed: {counted(self.failed)}")
        return "\n".join(lines + self.notes)


def folded(notes: Iterable[tuple[object, str]]) -> list[str]:
    """One line for each different text, after the first few of the places that it is said of."""
    places = defaultdict(list)
    for place, text in notes:
        places[text].append(place)
    return [f"{listing(theirs, MOST_PLACES)}: {text}" for text, theirs in places.items()]


def counted(counts: dict[str, int]) -> str:
    return listing((f"{count:,} {what}" for what, count in counts.items() if count), len(counts))


def set_aside(skipped: dict[str, int], duplicates: dict[str, str], rejected: dict[str, str]) -> list[str]:
    lines = [f"Skipped: {counted(skipped)}"] if any(skipped.values()) else []
    return lines + named("Duplicates passed over", duplicates) + named("Rejected", rejected)


def named(heading: str, reasons: dict[str, str]) -> list[str]:
    lines = [f"  {printable(file)}: {printable(reason)}" for file, reason in sorted(reasons.items())[:MOST_NAMED]]
    if len(reasons) > MOST_NAMED:
        lines.append(f"  and {len(reasons) - MOST_NAMED:,} more: see `arc2lake status --json`")
    return [f"{heading}: {len(reasons):,}", *lines] if reasons else []


def printable(text: str) -> str:
    """File names can hold control characters, and bytes that are no text at all."""
    return text if text.isprintable() else ascii(text)[1:-1]
