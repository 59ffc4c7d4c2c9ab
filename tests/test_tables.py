"""Users' text files read as clean ones do, or give the cause."""

import pytest

from arc2lake import Arc2LakeError, CadenceRange, Ephemeris, Settings, read_ephemerides
from arc2lake.archive.tables import read_cadence_ranges, read_targets

CLEAN = "target,epoch,period,duration\n757076,131.5,2.25,0.125\n757076,140.25,30.5,0.25\n"
EXPECTED = [Ephemeris(757076, 131.5, 2.25, 0.125), Ephemeris(757076, 140.25, 30.5, 0.25)]


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",Planète\n").encode("cp1252"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "   "),
        'My planets,,,\n# a 5" note\n\n' + CLEAN.replace("\n", ",,\n") + ",,,\n",
        CLEAN.replace("757076", "KIC 000757076").replace("target", " KIC ID "),
        CLEAN.replace("757076", '"757,076"').replace("131.5", '"2,454,964.5"'),
        CLEAN.replace("757076", "757076.0").replace("2.25", "2.25E+00").replace("140.25", "2454973.25"),
        "Duration (hours),Period [d],Epoch (BKJD),Target\n3,2.25,131.5,757076\n6,30.5,140.25,757076",
        "kepid,koi_period,koi_time0bk,koi_duration\n757076,2.25,131.5,3\n757076,30.5,140.25,6\n",
    ],
)
def test_ephemerides_as_spreadsheets_save_them(saved, content):
    assert read_ephemerides(saved(content)) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no column target"),
        (CLEAN.replace("period", "orbit"), "has no column period"),
        (CLEAN.replace("2.25", ""), "line 2: period is empty"),
        (CLEAN.replace("30.5", "#N/A"), "line 3: period '#N/A' is not a number"),
        (CLEAN.replace("30.5", "30,5"), "line 3: it has more cells"),
        (CLEAN.replace("30.5", '"1,305"'), "line 3: period '1,305' is not a number"),
        (CLEAN.replace("131.5", "54964.0"), "line 2: epoch 54964.0 is neither BKJD"),
        (CLEAN.replace("131.5", "2.45E+06"), "rounded by a spreadsheet"),
        (CLEAN.replace("757076", "7.57E+05"), "is not a whole number"),
        (CLEAN.replace("0.125", "3"), "is it in hours"),
        (CLEAN.replace("2.25", '"2.25'), "quotation mark"),
        (CLEAN.replace("duration", "duration,t0"), "two columns for epoch"),
        (b"PK\x03\x04", "save it as CSV"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_name_and_the_cause(saved, content, message):
    with pytest.raises(Arc2LakeError, match=f"table.csv.*{message}"):
        read_ephemerides(saved(content))


def test_durations_that_look_like_hours_give_a_warning(saved):
    with pytest.warns(UserWarning, match="duration_hours"):
        read_ephemerides(saved("target,epoch,period,duration\n1,131,30,4.5"))


@pytest.mark.parametrize(
    "content",
    [
        "757076\n10797460\n",
        "\ufeff# mine\r\nKIC 757076\r\n\r\nkplr010797460 # b\r\n",
        "757076, 10797460",
        "name;kepid\na;757076\nb;10797460",
    ],
)
def test_target_lists(saved, content):
    assert read_targets(saved(content)) == [757076, 10797460]


def test_a_target_list_with_a_stray_word_is_refused(saved):
    with pytest.raises(Arc2LakeError, match="line 2: target 'Kepler-10'"):
        read_targets(saved("757076\nKepler-10\n"))


def test_cadence_ranges(saved):
    assert read_cadence_ranges(saved("target;first;last\n;10;20\n5;30;30\n")) == [
        CadenceRange(10, 20),
        CadenceRange(30, 30, 5),
    ]


def test_settings_are_equal_however_they_are_spelled():
    assert Settings(quality_mask="default", ephemerides=EXPECTED[::-1]) == Settings(
        quality_mask=1130799, ephemerides=EXPECTED
    )
