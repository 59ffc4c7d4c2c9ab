"""Settings, masks and selections are plain values: equal only if they mean the same."""

import copy
import inspect
import itertools
import json
import pickle
from dataclasses import asdict, dataclass, replace

import pytest

from arc2lake import CadenceRange, Ephemeris, Selection, Settings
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
    assert json.loads(json.dumps(asdict(settings)))["max_cbvs"] == 8
    assert inspect.signature(Settings).parameters["max_cbvs"].default == 8
    assert [(type(number), number) for number in Selection(targets="TIC 5").targets] == [(int, 5)]


def test_replace_chooses_just_what_it_is_given():
    assert on_tess(replace(Settings(), jumps=False)) == (16, "ensemble", 62143)
    assert on_tess(replace(Settings(), prior="paper")) == (16, "paper", 62143)
    assert on_tess(replace(Settings(), jumps=False, max_cbvs=8, quality_mask=0)) == (8, "ensemble", 0)
    assert replace(Settings(), max_cbvs=4) == Settings(max_cbvs=4)
    hard = Settings(quality_mask="hard")
    assert on_tess(replace(hard, max_cbvs=4)) == (4, "ensemble", 24319)
    assert on_tess(replace(hard, quality_mask=1664431))[2] == 1664431
    assert on_tess(replace(hard, quality_mask="default"))[2] == 17087


def test_a_subclass_keeps_what_it_is_given():
    @dataclass(frozen=True, kw_only=True)
    class Noted(Settings):
        note: str = ""

    assert on_tess(Noted(note="mine", max_cbvs=4, prior="paper")) == (4, "paper", 62143)
    assert on_tess(replace(Noted(), note="mine")) == (16, "ensemble", 62143)


def test_selections_of_the_same_number_in_different_catalogues_differ():
    kic, tic, either = (Selection(targets=[star]) for star in ("KIC 5", "TIC 5", 5))
    assert len({kic, tic, either}) == 3 and replace(tic, targets=["KIC 5"]) == kic
    assert replace(tic, targets=tic.targets | {7}) == Selection(targets=["TIC 5", 7])
    assert replace(tic, targets=None) == Selection()
    assert replace(tic, channels=[1]) == Selection(targets=["TIC 5"], channels=[1])
