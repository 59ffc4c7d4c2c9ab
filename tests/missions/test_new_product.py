"""The product that docs/development.md makes up is added to a copy of the package, just as that page says."""

import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits

import arc2lake
from tests.helpers import ROOT, command, edited, group

STAR = 900000001


@pytest.fixture
def with_orchard(tmp_path):
    """The environment of a process that imports the changed copy."""
    guide = (ROOT / "docs/development.md").read_text().split("## Adding a product")[1]
    module, line = re.findall(r"(?s)```\w+\n(.*?)```", guide)[:2]
    package = shutil.copytree(ROOT / "arc2lake", tmp_path / "site/arc2lake", ignore=shutil.ignore_patterns("__py*"))
    (package / "missions/products/orchard.py").write_text(module)
    registry = package / "missions/products/__init__.py"
    registry.write_text(registry.read_text().replace("\n)\n", f"\n{line})\n"))
    kernels = os.environ.get("NUMBA_CACHE_DIR", str(ROOT / "arc2lake/science/__pycache__"))
    return os.environ | {"PYTHONPATH": str(package.parent), "NUMBA_CACHE_DIR": kernels}


def as_orchard(units):
    primary, table = units[:2]
    primary.header.update(SURVEY="Orchard", SEASON=3)
    del primary.header["QUARTER"]
    if "KEPLERID" in primary.header:
        primary.header.rename_keyword("KEPLERID", "OICID")
        names = {"TIME": "TIME", "CADENCENO": "CADENCENO", "SAP_FLUX": "RAW_FLUX", "SAP_QUALITY": "FLAGS"}
        columns = [fits.Column(new, table.columns[old].format, array=table.data[old]) for old, new in names.items()]
        columns.append(fits.Column("X_SHIFT", "E", array=np.linspace(0, 1, len(table.data))))
        units[1] = fits.BinTableHDU.from_columns(columns, table.header)


@pytest.mark.slow
def test_one_file_and_one_line_take_a_new_product_through_every_command(with_orchard, folder, new, tmp_path):
    def run(*words):
        done = command(*words, env=with_orchard, cwd=tmp_path)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    truth = arc2lake.simulate(tmp_path / "kepler", stars=13, quarter=17, seed=2, rotation=0)
    for index, path in enumerate(sorted((tmp_path / "kepler").iterdir())):
        edited(path, folder / f"{index}.fits", as_orchard)
    (tmp_path / "planets.csv").write_text(f"oic,epoch,period,duration_days\n{STAR},1560,5,0.2\n")
    sources = folder, tmp_path / "kepler"  # the same numbers in two catalogues
    assert "26 added" in run("run", *sources, "--lake", new, "--ephemerides", "planets.csv", "--shard-size", 4)

    raw = group(new, "raw", "o03")
    result = group(new, "arc2", "o03")
    assert raw["sap_flux"].equals(group(new, "raw", 17)["sap_flux"]) and raw["pos_corr1"].max() == 1
    assert not raw["pdcsap_flux"].count() and "pos_corr2" not in raw and raw.attrs["season"] == 3
    assert result.attrs["settings"]["max_cbvs"] == 4 and result.attrs["settings"]["ephemerides"].startswith("1 ")
    assert group(new, quarter=17).attrs["settings"]["ephemerides"] == "none"
    left = result["flux"] / result["flux"].median("cadence") - 1 - truth["signal"]
    assert (left.coarsen(cadence=48, boundary="trim").mean().std("cadence") < truth["systematics"].std("cadence")).all()

    assert "sound" in run("verify", new, "--sources") and "o03/arc2" in run("status", new)
    assert "of 10" in run("inject", new, "--signal", "flares", "--trials", 5)
    assert json.loads(run("report", new, "--json", "--out", "report.html"))["seasons"] == [3]
    assert run("plot", new, f"OIC {STAR}", "--fits", "--scan").strip() == f"oic{STAR}.png"
    exported, table = run("export", new, "--targets", f"OIC {STAR}", "--out", "fits", "--metrics", "m.csv").split()
    assert fits.getval(exported, "OICID") == STAR and np.isfinite(fits.getdata(exported)["FLUX"]).any()
    assert pd.read_csv(table)[["catalog", "season"]].values.tolist() == [["OIC", 3]]
    script = f"""if True:
        import arc2lake
        assert arc2lake.open_metrics({str(new)!r}, mission="Orchard").sizes["season"] == 1
        assert "quarter" in arc2lake.open_metrics({str(new)!r}).sizes
        assert arc2lake.to_lightkurve({str(new)!r}, "OIC {STAR}").meta["LABEL"] == "OIC {STAR}"
    """
    subprocess.run([sys.executable, "-c", script], env=with_orchard, cwd=tmp_path, check=True)
