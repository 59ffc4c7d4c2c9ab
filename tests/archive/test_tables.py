"""Users' text files read as clean ones do, or give the cause."""

import os

import numpy as np
import pytest

from arc2lake import Arc2LakeError, CadenceRange, Ephemeris, Settings, read_ephemerides
from arc2lake.archive.tables import read_cadence_ranges, read_targets
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from tests.helpers import group

CLEAN = "target,epoch,period,duration\n757076,131.5,2.25,0.125\n757076,140.25,30.5,0.25\n"
EXPECTED = [Ephemeris(757076, 131.5, 2.25, 0.125), Ephemeris(757076, 140.25, 30.5, 0.25)]
ECSV = (
    "# %ECSV 1.0\n# ---\n# datatype:\n# - {name: target, datatype: int64}\n"
    "# - {name: epoch, unit: d, datatype: float64}\n"
    "# - {name: period, unit: d, datatype: float64}\n# - {name: duration, unit: h, datatype: float64}\n"
    "target epoch period duration\n757076 131.5 2.25 3\n757076 140.25 30.5 6\n"
)
IPAC = (
    "\\fixlen = T\n|  kepid|koi_period|koi_time0bk|koi_duration|\n|   long|    double|     double|      double|\n"
    "|       |      days|       days|       hours|\n|   null|      null|       null|        null|\n"
    "  757076       2.25       131.5            3\n  757076       30.5      140.25            6\n"
)


def on_keplers_clock(ephemerides):
    return [one.for_product(KEPLER_LONG) for one in ephemerides]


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
        "# COLUMN kepid: KepID\n#\nkepid,tce_period,tce_time0,tce_time0bk,tce_duration\n"
        "757076,2.25,2454964.5,131.5,3\n757076,30.5,2454973.25,140.25,6\n",
        "target,epoch (BJD-2450000),period,duration_min\n757076,4964.5,2.25,180\n757076,4973.25,30.5,360",
        "# target epoch period duration\n7.570760e+05 1.315e+02 2.25e+00 1.25e-01\n"
        "7.570760e+05 1.4025e+02 3.05e+01 2.5e-01",
        ECSV,
        IPAC,
    ],
)
def test_ephemerides_as_spreadsheets_save_them(saved, content):
    assert on_keplers_clock(read_ephemerides(saved(content))) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no column epoch"),
        (CLEAN.replace("target", "star"), "line 2: the heading above '757076' names no catalogue"),
        (CLEAN.replace("period", "orbit"), "has no column period"),
        (CLEAN.replace("0.125", "").replace(",0.25", ","), "line 2: duration is empty"),
        (CLEAN.replace("131.5", "4964.5"), "line 2: epoch 4964.5 is neither BKJD"),
        (ECSV.replace("unit: h", "unit: deg"), "the unit of duration, 'deg'"),
        (CLEAN.replace("30.5", "30,5"), "line 3: it has more cells"),
        (CLEAN.replace("30.5", '"1,305"'), "line 3: period '1,305' is not a number"),
        (CLEAN.replace("131.5", "54964.0"), "line 2: epoch 54964.0 is neither BKJD"),
        (CLEAN.replace("131.5", "2.45E+06"), "rounded by a spreadsheet"),
        (CLEAN.replace("757076", "7.57E+05"), "is not a whole number"),
        (CLEAN.replace("0.125", "3"), "is it in hours"),
        (CLEAN.replace("2.25", '"2.25'), "quotation mark"),
        (CLEAN.replace("duration", "duration,t0"), "two columns for epoch"),
        ("kic,tic,epoch,period,duration\n5,6,1400,3,0.1", "could be BKJD or BTJD"),
        ("kic,epoch,duration,period\n5,140,0.1", "line 2: it has fewer cells"),
        (b"PK\x03\x04", "save it as CSV"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_name_and_the_cause(saved, content, message):
    with pytest.raises(Arc2LakeError, match=f"table.csv.*{message}"):
        read_ephemerides(saved(content))


def test_durations_that_look_like_hours_give_a_warning(saved):
    for rows in ("1,131,30,4.5", "1,131,3,0.9\n2,131,300,0.5"):
        with pytest.warns(UserWarning, match="line 2. Call the column duration_hours"):
            read_ephemerides(saved(f"target,epoch,period,duration\n{rows}"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN + "#N/A,131,3,0.1", "line 4: target '#N/A'"),
        (CLEAN + "5,,3,0.1", "line 4: epoch is empty"),
        (CLEAN + "5,131,-3,0.1", "line 4: period -3.0"),
        (IPAC + "       5          3        null            6", "line 8: epoch is empty"),
        (IPAC + "       5        0.5      140.25           14", "line 8: a duration of 0.5833 days"),
    ],
)
def test_an_odd_row_is_skipped_with_its_line(saved, content, cause):
    with pytest.warns(UserWarning, match=cause):
        assert on_keplers_clock(read_ephemerides(saved(content))) == EXPECTED


def test_the_catalogue_of_binaries_gives_both_eclipses(saved):
    content = "##\n#KIC,period,period_err,bjd0,pwidth,swidth,sep,\n"
    content += "5,8.0,0.1,54966.5,0.02,0.01,0.25,\n6,4,0,54967,0.1,-1,-1,\n"
    expected = [Ephemeris("KIC 5", 133.5, 8, 0.16), Ephemeris("KIC 5", 135.5, 8, 0.08), Ephemeris("KIC 6", 134, 4, 0.4)]
    assert read_ephemerides(saved(content)) == expected


def test_planets_are_matched_by_position_and_misses_are_told(own_lake, lake, saved, cli):
    stars = group(lake, "raw")
    places = [f"{stars['ra'][at].item() + 3e-4},{stars['dec'][at].item()}" for at in (3, 4, 5)]
    table = saved(
        f"pl_name,hostname,pl_orbper,pl_tranmid,pl_trandur,ra,dec\nA b,A,4,2454965,7,{places[0]}\n"
        f"B b,B,4,,7,{places[1]}\nC b,C,400,2455100,7,{places[2]}\nD b,D,,,,10,-20\n"
    )
    done = cli("correct", own_lake, "--name", "m", "--ephemerides", table, "--exclude-cadences", "123-125")
    changed = (group(lake)["weights"] != group(own_lake, "m")["weights"]).any("vector")
    assert done.exit_code == 0 and np.flatnonzero(changed).tolist() == [3]
    assert "row of the table was skipped: KIC 900000005" in done.stdout and "rows skipped: 2. line 3" in done.stderr
    assert "no cadence of a corrected star: 2 (the 400-day period of KIC 900000006, cadences 123-125)" in done.stdout
    assert (
        cli("correct", own_lake, "--name", "m", "--ephemerides", table, "--exclude-cadences", "123-125").exit_code == 0
    )


def test_targets_that_are_nowhere_are_named(own_lake, files, new, cli):
    for words in (["run", files[0], "--no-detrend", "--lake", new], ["correct", own_lake]):
        assert cli(*words, "--targets", "900000001,757077").stdout.count("1 (KIC 757077)") == 1


def test_a_range_is_never_taken_for_every_star_when_a_column_may_name_one(saved):
    assert read_cadence_ranges(saved("KIC number,first,last\n5,10,20")) == [CadenceRange(10, 20, "KIC 5")]
    assert read_cadence_ranges(saved("first,last,reason\n10,20,storm")) == [CadenceRange(10, 20)]
    for content in ("star,first,last\n5,10,20", "which,first,last\n9579641,10,20"):
        with pytest.raises(Arc2LakeError, match="may name stars"):
            read_cadence_ranges(saved(content))


def test_a_table_beyond_the_limit_is_refused_unread(saved):
    os.truncate(path := saved(CLEAN), 2**40)
    with pytest.raises(Arc2LakeError, match="larger than the limit of 256 MB"):
        read_ephemerides(path)


@pytest.mark.parametrize(
    "content",
    [
        "757076\n10797460\n",
        "\ufeff# mine\r\nKIC 757076\r\n\r\nkplr010797460 # b\r\n",
        "757076, 10797460",
        "name;kepid\na;757076\nb;10797460",
        "kepid  kepmag\n757076 11.6\n10797460   15.3",
        "7.570760000000000000e+05\n1.079746000000000000e+07\n",
        "## a catalogue\n#KIC,period,\n757076,1.5,\n10797460,2.5,\n",
        "kic,note\n757076,main target\n10797460,neighbour 276936239\n",
        "note,kic\ntarget,757076\n276936239,10797460\n",
        "My target list\nKIC ID,KOI,Comments\n757076,1.01,dip on target\n10797460,2.01,shallow\n",
        "kic note\n757076 the main target\n10797460 near\n",
        "name,note,kic\nA,near,757076\n---,---,---\nB,far,10797460\n",
        "20240101\nkic,kepmag\n757076,11.6\n10797460,15.3\n",
        "Priority target list\nkic Teff(K,err) kepmag\n757076 5000 11.6\n10797460 6000 15.3\n",
        "kic,tic\n757076,0\n10797460,\n",
        "# my target list\n757076 # main target\nKIC10797460 # tic 276936239\n",
        "kic,kepid_x,kepid\n757076,5,757076.0\n10797460,6,\n",
        "| kic | note |\n|---|---|\n| 757076 | target |\n| 10797460 | b |\n",
    ],
)
def test_target_lists(saved, content):
    assert [target.number for target in read_targets(saved(content))] == [757076, 10797460]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("757076\nKepler-10\n", "line 2: target 'Kepler-10'"),
        ("757076\n10797460\nTIC\n141210949\n", "line 3: target 'TIC'"),
        ("id,note\n757076,main target\n10797460,neighbour 276936239\n", "line 2: the heading above '757076' names no"),
        ("KIC757076 main target\nKIC10797460 near 276936239\n", "line 2: target 'KIC10797460 near"),
        ("# main target\n757076 10797460\n", "could be a heading, or a note"),
        ("# my target list\n757076 1 4\n10797460 1 4\n", "could be a heading, or a note"),
        ("kic,kepid\n757076,10797460\n", "two columns for target"),
    ],
)
def test_a_word_in_a_target_list_never_chooses_other_stars(saved, content, message):
    with pytest.raises(Arc2LakeError, match=f"table.csv.*{message}"):
        read_targets(saved(content))


def test_cadence_ranges(saved):
    assert read_cadence_ranges(saved("target;first;last\n;10;20\n5;30;30\n")) == [
        CadenceRange(10, 20),
        CadenceRange(30, 30, 5),
    ]


def test_settings_are_equal_however_they_are_spelled():
    assert Settings(quality_mask="1130799", ephemerides=EXPECTED[::-1]) == Settings(
        quality_mask=1130799, ephemerides=EXPECTED
    )
