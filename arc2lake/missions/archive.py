"""What a product's files are called, and where the public archive keeps them."""

from collections.abc import Callable, Collection
from typing import Protocol

from arc2lake.errors import UsageError
from arc2lake.missions.span import Span


class Browser(Protocol):
    """How to look into the public archive. Each takes URLs."""

    def names(self, folder: str) -> list[str]: ...
    def files(self, places: list[str]) -> list[str]:
        """These files, and all that are below these folders."""

    def has(self, file: str) -> bool: ...
    def text(self, file: str) -> str: ...


class Archive:
    """As it stands, that of a product which the source `mast` cannot fetch."""

    listing_depth: int = 1  # the levels of numbered folders, among which tasks share out a listing

    def export_name(self, span: Span, target: int, run: str) -> str:
        return f"{span.catalog.file_stem(target)}-{span.node}_{run}.fits"

    def cbv_name(self, span: Span, release: int = 0) -> str:
        """What to tell a user to look for."""
        return f"of CBVs for {span}"

    def identify(self, url: str) -> tuple[Span, int] | None:
        """The span and target that a name in the archive stands for."""
        return None

    def identify_vectors(self, url: str) -> tuple[Span, int] | None:
        """The span and channel of a CBV file, if the archive has one for each channel and its name says which."""
        return None

    def spans(self, number: int, exptimes: Collection[int] | None) -> list[Span]:
        """What the source `mast` fetches for a span's number."""
        return []

    def folder(self, span: Span) -> str:
        """The URL of a folder that has all the span's light curves below it."""
        raise UsageError(f"the archive has no files of {span.product}")

    def second_folder(self, span: Span) -> str:
        """One that is laid out alike, for the files that the first lacks. Empty if there is none."""
        return ""

    def version_of(self, name: str) -> int:
        """Which issue of a light curve a file is, if only its name says so."""
        return 1

    def reissued(self, key: str, version: int) -> str:
        """The key of another issue of the same light curve."""
        return key

    def keys(self, span: Span, target: int, names_in: Callable[[str], list[str]]) -> list[str]:
        """Where below that folder the star is, or could be. `names_in` lists a folder below it."""
        return []

    def cbvs(self, span: Span, channels: Collection[int], browser: Browser) -> list[str]:
        """The URLs of the CBV files for these channels."""
        return []
