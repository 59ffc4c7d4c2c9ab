"""Settings, masks and selections are plain values: equal only if they mean the same."""

import copy
import itertools
import json
import math
import pickle
from dataclasses import asdict, dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest

from arc2lake import Arc2LakeError, CadenceRange, Ephemeris, Selection, Settings, read_ephemerides
from arc2lake.missions import PRODUCTS
from arc2lake.missions.products.tess_spoc import TESS_SPOC

UNLIKE = [
    Settings(),
    Settings(prior="paper", max_cbvs=8, quality_mask=0),
    Settings(prior="paper"),
    Settings(max_cbvs=8),
    Settings(quality_mask=0),
    Settings(quality_mask="hard"),
    Settings(quality_mask=1664431),
    *(Settings(ephemerides=[Ephemeris(star, 1400, 3, 0.1)]) for star in (5, "KIC 5", "TIC 5")),
    Settings(ephemerides=[Ephemeris(5, 1400, 3, 0.1, clock="BTJD")]),
    *(Settings(exclude=[CadenceRange(1, 2, star)]) for star in (5, "KIC 5", "TIC 5")),
]


def on_tess(settings):
    own = settings.for_product(TESS_SPOC)
    return own.max_cbvs, own.prior, own.quality_mask


def test_settings_that_give_different_results_are_not_equal():
    for one, other in itertools.combinations(UNLIKE, 2):
        assert any(one.for_product(product) != other.for_product(product) for product in PRODUCTS)
        assert one != other and repr(one) != repr(other)


@pytest.mark.parametrize("value", [*UNLIKE, Selection(targets=["TIC 5", 6], cameras=[1])], ids=lambda _: "")
def test_a_copy_is_equal_and_has_the_same_hash(value):
    assert {replace(value), copy.deepcopy(value), pickle.loads(pickle.dumps(value))} == {value}


def test_the_same_thing_said_in_two_ways_is_equal():
    assert Ephemeris("KIC 5", 2454933.0, 3, 0.1) == Ephemeris(5, 100, 3, 0.1, catalog="Kepler")
    assert Settings(quality_mask="HARD") == Settings(quality_mask="hard")
    assert Settings(quality_mask="32") == Settings(quality_mask=32)
    assert Selection(targets=["TIC 5", 5]) == Selection(targets=[5.0])


def test_the_values_are_of_plain_types_and_read_as_keplers():
    settings = Settings()
    values = settings.max_cbvs, settings.prior, settings.quality_mask, Settings(quality_mask="hard").quality_mask
    assert values == (8, "paper", 0, 1664431) and list(map(type, values)) == [int, str, int, int]
    assert (settings.vectors, settings.uses_ensemble, settings.for_targets([5])) == (8, False, settings)
    assert [(type(number), number) for number in Selection(targets="TIC 5").targets] == [(int, 5)]


def test_replace_chooses_just_what_it_is_given():
    assert on_tess(replace(Settings(), jumps=False)) == (16, "ensemble", 62143)
    assert on_tess(replace(Settings(), prior="paper")) == (16, "paper", 62143)
    assert on_tess(replace(Settings(), jumps=False, max_cbvs=8, quality_mask=0)) == (8, "ensemble", 0)
    assert replace(Settings(), max_cbvs=4) == Settings(max_cbvs=4)
    assert replace(Settings(prior="paper", max_cbvs=4), prior=None) == Settings(max_cbvs=4, quality_mask=None)
    hard = Settings(quality_mask="hard")
    assert on_tess(replace(hard, max_cbvs=4)) == (4, "ensemble", 24319)
    assert on_tess(replace(hard, quality_mask=1664431))[2] == 1664431
    assert on_tess(replace(hard, quality_mask="default"))[2] == 17087


SAVED = [
    *UNLIKE,
    Settings(prior="paper", jumps=False),
    Settings(cbvs=False, quality_mask="none"),
    Settings(ephemerides=[Ephemeris(-1, 2458400.5, math.inf, 0.1, position=(10.0, -20.0))]),
]


@pytest.mark.parametrize("settings", SAVED, ids=lambda _: "")
def test_settings_come_back_from_a_dictionary_in_any_order_and_from_json(settings):
    fields = asdict(settings)
    for saved in (fields, dict(reversed(fields.items())), json.loads(json.dumps(fields))):
        assert Settings(**saved) == settings and on_tess(Settings(**saved)) == on_tess(settings)
    assert on_tess(Settings(**fields | {"max_cbvs": 8})) == (8, *on_tess(settings)[1:])


def test_the_order_of_keywords_means_nothing():
    keywords = {"jumps": False, "prior": "paper", "quality_mask": 0, "max_cbvs": 8}
    made = {Settings(**dict(order)) for order in itertools.permutations(keywords.items())}
    assert list(map(on_tess, made)) == [(8, "paper", 0)]


@pytest.mark.parametrize("name", ["jumps", "detrend", "cbvs", "pointing", "derive_cbvs"])
def test_a_switch_takes_any_boolean_and_no_text(name):
    for given, meant in ((np.False_, False), (np.True_, True), (np.array(True), True), (0, False), (None, False)):
        assert getattr(Settings(**{name: given}), name) is meant
    for wrong in ("false", "", np.str_("True"), [True], np.array([True, False]), math.nan):
        with pytest.raises(Arc2LakeError, match=f"{name} must be True or False"):
            Settings(**{name: wrong})


@pytest.mark.parametrize("wrong", [{"chosen": {"n_cbv": 3}}, {"exclude": [{"start": 1}]}, {"ephemerides": [(5, 1, 2)]}])
def test_a_dictionary_that_is_not_one_of_settings_is_refused(wrong):
    with pytest.raises(Arc2LakeError, match=next(iter(wrong))):
        Settings(**wrong)


def test_a_variant_still_knows_which_rows_of_its_table_were_skipped(tmp_path):
    (tmp_path / "planets.csv").write_text("tic,epoch,period,duration_days\n5,1400,3,0.1\n6,,3,0.1\n")
    with pytest.warns(UserWarning, match="skipped"):
        settings = Settings(ephemerides=read_ephemerides(tmp_path / "planets.csv"))
    star = SimpleNamespace(target=6, ra=math.nan, dec=math.nan)
    for variant in (replace(settings, jumps=False), pickle.loads(pickle.dumps(settings))):
        assert [row[:5] for row in variant.skipped_rows_of([star], TESS_SPOC.catalog)] == ["TIC 6"]
    assert replace(settings, ephemerides=[]).skipped_rows_of([star], TESS_SPOC.catalog) == []


def test_a_subclass_with_a_field_of_its_own_can_be_varied():
    @dataclass(frozen=True, kw_only=True)
    class Noted(Settings):
        note: str = ""

    assert on_tess(replace(Noted(), note="mine")) == (16, "ensemble", 62143)


def test_selections_of_the_same_number_in_different_catalogues_differ():
    kic, tic, either = (Selection(targets=[star]) for star in ("KIC 5", "TIC 5", 5))
    assert len({kic, tic, either}) == 3 and replace(tic, targets=["KIC 5"]) == kic
    assert replace(tic, targets=tic.targets | {7}) == Selection(targets=["TIC 5", 7])
    assert replace(tic, targets=None) == Selection()
    assert replace(tic, channels=[1]) == Selection(targets=["TIC 5"], channels=[1])
