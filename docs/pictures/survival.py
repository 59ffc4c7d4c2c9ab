"""Draw what survives in each mission: python -m docs.pictures.survival [kepler|tess|k2 ...]

It needs the test stars. Each panel is what `arc2lake inject --out` draws for one lake.
"""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import arc2lake
from arc2lake import Settings
from arc2lake.analysis import survival_figure
from tests.helpers import REAL_DATA, REAL_K2_DATA, REAL_TESS_DATA


class Panel(NamedTuple):
    title: str
    sources: list[Path] | dict[str, object]  # real files, or what to simulate
    settings: Settings
    trials: int
    joined: bool = False


FIELD = [REAL_DATA / "q09", *REAL_DATA.glob("cbv/*q09*")]
YEARS = [REAL_DATA / "years", *REAL_DATA.glob("one-star/kplr010797460-*")]
SECTOR = [*REAL_TESS_DATA.glob("s0001-*"), *REAL_TESS_DATA.glob("cbv/tess*")]
CAMPAIGNS = {"stars": 30, "campaign": [5, 16, 18], "seed": 1}
PANELS = {
    "kepler": [
        Panel("One quarter, with the default fit: 30 real stars", FIELD, Settings(), 2000),
        Panel("One quarter, with --prior ensemble: the same stars", FIELD, Settings(prior="ensemble"), 2000),
        Panel("Four years, joined: 5 real stars, with no CBVs", YEARS, Settings(cbvs=False), 800, joined=True),
    ],
    "tess": [
        Panel("One sector: 65 real stars", SECTOR, Settings(), 2000),
        Panel("13 sectors, joined: 1 real star", [REAL_TESS_DATA / "year"], Settings(), 500, joined=True),
    ],
    "k2": [
        Panel("One campaign, with no CBVs: 66 real stars, from K2SC's files", [REAL_K2_DATA / "c13"], Settings(), 2000),
        Panel("Campaigns 5, 16 and 18, joined: 30 simulated stars, with CBVs", CAMPAIGNS, Settings(), 800, joined=True),
    ],
}


def trials_of(panel: Panel) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        sources = panel.sources
        if isinstance(sources, dict):
            arc2lake.simulate(f"{folder}/sky", **sources)
            sources = [Path(folder, "sky")]
        arc2lake.run(sources, f"{folder}/lake", settings=panel.settings, progress=False)
        options = {"trials": panel.trials, "joined": panel.joined, "progress": False}
        return arc2lake.inject(f"{folder}/lake", "survival", **options).to_dataframe()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for mission in sys.argv[1:] or PANELS:
        figure = survival_figure.survival({panel.title: trials_of(panel) for panel in PANELS[mission]})
        figure.savefig(Path(__file__).with_name(f"survival_{mission}.png"), dpi=110)
