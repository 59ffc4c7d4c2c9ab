"""Remove instrumental systematics from Kepler light curves with ARC2 (Aigrain et al. 2017), on Dask and Zarr.

The names here are the public interface. Each is imported when it is first used, so that the command
starts quickly and workers load only what their tasks need.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from arc2lake.analysis.datasets import open_events as open_events
    from arc2lake.analysis.datasets import open_injections as open_injections
    from arc2lake.analysis.datasets import open_metrics as open_metrics
    from arc2lake.analysis.datasets import open_quarter as open_quarter
    from arc2lake.analysis.export import export as export
    from arc2lake.analysis.report import report as report
    from arc2lake.analysis.saving import for_netcdf as for_netcdf
    from arc2lake.analysis.single import correct_light_curve as correct_light_curve
    from arc2lake.analysis.star_figures import plot as plot
    from arc2lake.analysis.stars import open_star as open_star
    from arc2lake.analysis.stars import to_lightkurve as to_lightkurve
    from arc2lake.archive.tables import read_ephemerides as read_ephemerides
    from arc2lake.errors import Arc2LakeError as Arc2LakeError
    from arc2lake.pipeline.correct import correct as correct
    from arc2lake.pipeline.ingest import ingest as ingest
    from arc2lake.pipeline.inject import inject as inject
    from arc2lake.pipeline.run import demo as demo
    from arc2lake.pipeline.run import run as run
    from arc2lake.pipeline.status import status as status
    from arc2lake.pipeline.summary import Summary as Summary
    from arc2lake.pipeline.verify import verify as verify
    from arc2lake.settings import CadenceRange as CadenceRange
    from arc2lake.settings import Ephemeris as Ephemeris
    from arc2lake.settings import Selection as Selection
    from arc2lake.settings import Settings as Settings
    from arc2lake.simulator.files import simulate as simulate

_HOMES = {
    "analysis.datasets": ("open_events", "open_injections", "open_metrics", "open_quarter"),
    "analysis.export": ("export",),
    "analysis.report": ("report",),
    "analysis.saving": ("for_netcdf",),
    "analysis.single": ("correct_light_curve",),
    "analysis.star_figures": ("plot",),
    "analysis.stars": ("open_star", "to_lightkurve"),
    "archive.tables": ("read_ephemerides",),
    "errors": ("Arc2LakeError",),
    "pipeline.correct": ("correct",),
    "pipeline.ingest": ("ingest",),
    "pipeline.inject": ("inject",),
    "pipeline.run": ("demo", "run"),
    "pipeline.status": ("status",),
    "pipeline.summary": ("Summary",),
    "pipeline.verify": ("verify",),
    "settings": ("CadenceRange", "Ephemeris", "Selection", "Settings"),
    "simulator.files": ("simulate",),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
