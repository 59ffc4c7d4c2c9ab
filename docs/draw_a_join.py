"""Draw the figure of the page on joining, from a simulated star: python docs/draw_a_join.py"""

import tempfile
from pathlib import Path

import arc2lake

PICTURE = Path(__file__).with_name("joined_star.png")
STAR = 900000001


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        arc2lake.simulate(f"{folder}/sky", stars=1, quarter=range(1, 18), rotation=0, transits=0, slow_signals=1)
        arc2lake.run(f"{folder}/sky", f"{folder}/lake", settings=arc2lake.Settings(prior="ensemble"), progress=False)
        arc2lake.plot(f"{folder}/lake", STAR, joined=True).savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    main()
