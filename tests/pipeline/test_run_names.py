"""One run name means one set of the user's settings."""

import shutil

import pytest

import arc2lake
from arc2lake import Arc2LakeError, Selection, Settings
from arc2lake.lake.ledger import agreement, recorded
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.products.tess_spoc import TESS_SPOC
from arc2lake.pipeline.correct import refusals
from tests.helpers import group

Q0 = KEPLER_LONG.span(0)
Q1 = KEPLER_LONG.span(1)
SECTOR = TESS_SPOC.span(1)
FAST = TESS_SPOC.span(1, 20)
HARD = Settings(quality_mask="hard")
PLANET = Settings(ephemerides=[arc2lake.Ephemeris(5, 1400, 3, 0.1)])
RANGE = Settings(exclude=[arc2lake.CadenceRange(600, 610)])


@pytest.mark.parametrize(
    ("spans", "differing"),
    [
        ({Q0: Settings(), SECTOR: Settings()}, []),
        ({Q0: HARD, SECTOR: HARD}, []),
        ({Q0: Settings(max_cbvs=8), Q1: Settings(), SECTOR: Settings(prior="ensemble")}, []),
        ({Q0: Settings(prior="ensemble"), SECTOR: Settings()}, []),
        ({Q0: Settings(detrend=False), SECTOR: Settings(detrend=False)}, []),
        ({Q0: PLANET, SECTOR: Settings()}, []),
        ({SECTOR: RANGE, FAST: Settings()}, []),
        ({Q0: HARD, Q1: Settings()}, ["quality_mask"]),
        ({Q0: HARD, SECTOR: Settings()}, ["quality_mask"]),
        ({Q0: Settings(max_cbvs=4, jumps=False), SECTOR: Settings()}, ["jumps", "max_cbvs"]),
        ({SECTOR: Settings(prior="paper"), FAST: Settings()}, ["prior"]),
        ({Q0: PLANET, Q1: Settings()}, ["ephemerides"]),
        ({Q0: RANGE, Q1: Settings()}, ["exclude"]),
    ],
)
def test_spans_agree_if_one_set_of_settings_explains_them_all(spans, differing):
    described = {span: recorded.described(settings.for_product(span.product)) for span, settings in spans.items()}
    assert [phrase.split()[0] for phrase in agreement.differences(described)] == differing


@pytest.fixture
def two_quarters(folder, new, on):
    for quarter in (0, 1):
        arc2lake.simulate(folder, stars=2, quarter=quarter)
    arc2lake.ingest(folder, new, **on)
    return new


def test_a_second_quarter_with_other_settings_is_refused_by_name(two_quarters, cli):
    lake = two_quarters
    assert cli("correct", lake, "--quarters", 0, "--quality-mask", "hard").exit_code == 0
    done = cli("correct", lake, "--quarters", 1)
    assert done.exit_code == 1 and "quality_mask is 1664431 in Q0, but 0 in Q1" in done.stderr
    assert "q01/arc2" not in arc2lake.status(lake)["groups"]
    assert cli("correct", lake, "--quarters", 1, "--quality-mask", "hard").exit_code == 0
    assert cli("correct", lake, "--quarters", 1, "--overwrite").exit_code == 1
    assert group(lake).attrs["complete"] and group(lake).attrs["settings"]["quality_mask"] == 1664431
    assert cli("correct", lake, "--overwrite").exit_code == 0 and group(lake).attrs["settings"]["quality_mask"] == 0


@pytest.mark.slow
def test_a_run_that_already_has_two_meanings_still_opens_with_a_warning(two_quarters, on, tmp_path):
    lake = two_quarters
    other = shutil.copytree(lake, tmp_path / "other")
    arc2lake.correct(lake, settings=HARD, select=Selection(quarters=[0]), **on)
    arc2lake.correct(other, select=Selection(quarters=[1]), **on)
    shutil.copytree(other / "q01/arc2", lake / "q01/arc2")
    assert arc2lake.verify(lake, repair=True, **on) == []
    assert arc2lake.correct(lake, select=Selection(quarters=[1]), **on).reused == 2
    with pytest.warns(UserWarning, match="mixes settings: quality_mask is 1664431 in Q0, but 0 in Q1"):
        assert set(arc2lake.open_star(lake, 900000001)["quarter"].values) == {0, 1}


@pytest.mark.slow
def test_a_run_with_other_settings_for_each_mission_still_takes_a_quarter(two_quarters, sector, on, monkeypatch):
    lake = two_quarters
    with monkeypatch.context() as patch:
        patch.setattr(refusals, "refuse_second_meaning", lambda *_, **__: None)  # as the releases did
        arc2lake.correct(lake, settings=HARD, select=Selection(quarters=[0]), **on)
        arc2lake.run(sector, lake, **on)
    with pytest.raises(Arc2LakeError, match=r"but 0 in Q1\. Give the same settings"):
        arc2lake.correct(lake, select=Selection(quarters=[1]), **on)
    assert arc2lake.correct(lake, settings=HARD, select=Selection(quarters=[1]), **on).corrected == 2
