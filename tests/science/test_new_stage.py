"""The stage that docs/development.md makes up is added to the package, just as that page says."""

import ast
import re
import sys
from contextlib import contextmanager

import lightkurve
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table

import arc2lake
from arc2lake.missions.products.kepler_long import KeplerLong
from arc2lake.science import stages
from tests.helpers import ROOT, edited, group

SLOPE = 300.0  # electron/s a day


@pytest.fixture
def with_tilt(tmp_path, monkeypatch):
    guide = (ROOT / "docs/development.md").read_text().split("## Adding a stage")[1]
    module, line = re.findall(r"(?s)```\w+\n(.*?)```", guide)[:2]
    (tmp_path / "tilt.py").write_text(module)

    @contextmanager
    def added():
        with monkeypatch.context() as patch:
            patch.setattr(stages, "__path__", [*stages.__path__, str(tmp_path)])
            patch.setattr(KeplerLong, "stages", ast.literal_eval(line.split("=")[1].strip()))
            yield
        del sys.modules[f"{stages.__name__}.tilt"]

    return added


def test_one_file_and_one_line_put_a_new_result_in_a_lake_and_in_every_reader(
    with_tilt, files, cbv, folder, new, threads, tmp_path
):
    def tilted(units):
        table = units[1].data
        table["SAP_FLUX"] += SLOPE * (table["TIME"] - np.nanmedian(table["TIME"]))

    paths = [files[0], edited(files[1], folder / "tilted.fits", tilted)]
    settings = arc2lake.Settings(cbvs=False)
    with with_tilt():
        assert arc2lake.run(paths, new, settings=settings, **threads).ok
        alone = arc2lake.correct_light_curve(lightkurve.read(paths[1]))
        untilted = arc2lake.correct_light_curve(lightkurve.read(files[1]))
        place = [fits.getval(files[1], keyword) for keyword in ("MODULE", "OUTPUT")]
        with_vectors = arc2lake.correct_light_curve(
            lightkurve.read(files[1]), Table.read(cbv, "MODOUT_{}_{}".format(*place))
        )
    assert alone["tilt"] - untilted["tilt"] == pytest.approx(SLOPE, rel=1e-3) and with_vectors["n_cbv"] > 0
    assert abs(with_vectors["tilt"]) < abs(untilted["tilt"])  # the vectors come first
    np.testing.assert_allclose(alone["flux"], untilted["flux"], rtol=1e-4)

    # The readers need no word of the stage.
    star = {"target": fits.getval(files[1], "KEPLERID")}
    arc2lake.export(new, metrics=tmp_path / "metrics.csv")
    table = pd.read_csv(tmp_path / "metrics.csv", index_col="target")
    metrics = arc2lake.open_metrics(new)
    found = [group(new).sel(star)["tilt"], metrics.sel(star)["tilt"][0], table["tilt"][star["target"]]]
    np.testing.assert_allclose(found, alone["tilt"].item(), rtol=1e-9)
    assert table.columns[-1] == "tilt" and metrics["tilt"].attrs == alone["tilt"].attrs
    assert arc2lake.verify(new, **threads) == []

    plain = arc2lake.correct_light_curve(lightkurve.read(paths[1]))
    assert "tilt" not in plain and (alone["trend_err"] > plain["trend_err"]).mean() > 0.9
    assert arc2lake.correct(new, settings=settings, overwrite=True, **threads).ok and not list(new.glob("*/*/tilt"))
