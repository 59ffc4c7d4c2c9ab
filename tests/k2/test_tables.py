"""K2's tables of ephemerides and lists of stars, as the archive and its users write them."""

import warnings

import pytest

from arc2lake import Arc2LakeError, Ephemeris, Selection, read_ephemerides
from arc2lake.archive.tables import read_targets
from arc2lake.arguments import Target
from arc2lake.cli import options

STAR = Target(211799258, "EPIC")


@pytest.fixture
def table(tmp_path):
    def write(*lines):
        (path := tmp_path / "table.csv").write_text("\n".join(lines))
        return path

    return write


@pytest.mark.parametrize(
    "lines",
    [
        ["epic_name,k2c_disp,pl_orbper,pl_tranmid,pl_trandur", "EPIC 211799258,C,10,2457153.1,0.125"],
        ["epic_name,pl_orbper,pl_tranmid,pl_trandur", "EPIC 211799258,10,2457153.1,0.125"],
        ["epic_candname,k2_campaigns,pl_orbper,pl_tranmid,pl_trandur", "EPIC 211799258.01,5,10,2457153.1,3"],
        ["# epochs: mid-transit, BJD_TDB minus 2,455,000", "epic,period,epoch,duration", "211799258,10,2153.1,0.125"],
        ["# epoch is BJD - 2455000", "epic,period,epoch,duration", "211799258,10,2153.1,0.125"],
        ["# durations are in units of hours", "epic,period,epoch,duration", "211799258,10,2320.1,3"],
        ["# all times are BJD-2454833", "epic,period,epoch,duration", "211799258,10,2320.1,0.125"],
        ["hostname,pl_orbper,pl_tranmid,pl_trandur", "EPIC 211799258,10,2457153.1,3"],
        [
            "# COLUMN pl_trandur: Duration [days]",
            "epic,pl_orbper,pl_tranmid,pl_trandur",
            "211799258,10,2457153.1,0.125",
        ],
        ["# COLUMN duration: of the period's dip [min]", "epic,period,t0,duration", "211799258,10,2457153.1,180"],
        ["# period in days, duration in hours", "epic,period,t0,duration", "211799258,10,2457153.1,3"],
        ["# t0: BJD-2457000", "# Duration (hrs)", "keplerid,period,t0,duration", "211799258,10,153.1,3"],
        ["# duration in hours", "epic,period,t0,duration_days", "211799258,10,2457153.1,0.125"],
        [
            "# the duration is rough, period (hours) is not given",
            "epic,period,t0,duration",
            "211799258,240,2320.1,0.125",
        ],
        ["Target #,Name,period,t0 (BKJD),duration", "1,EPIC 211799258 b,10,2320.1,0.125"],
    ],
)
def test_each_way_of_giving_the_units_gives_the_same_planet(lines, table):
    with warnings.catch_warnings(action="error"):
        (one,) = read_ephemerides(table(*lines))
    assert (one.target, one.catalog) == STAR
    assert (one.epoch, one.period, one.duration) == pytest.approx((2320.1, 10, 0.125))


@pytest.mark.parametrize(
    "heading, row, doubt",
    [
        ("duration_days", "2320.1,20,3", "too long for its period, as if hours had been taken for days"),
        ("duration_hours", "2320.1,14,0.6", "too short a time for its period"),
        ("duration_hours", "153.1,14,3", "epoch is read as BKJD, which puts it before K2 began"),
    ],
)
def test_a_column_that_cannot_be_right_is_doubted_whatever_it_claims(heading, row, doubt, table):
    with pytest.warns(UserWarning, match=f"in 1 of 1 row, .*{doubt}"):
        read_ephemerides(table(f"epic,t0,period,{heading}", f"211799258,{row}"))


def test_a_zero_in_a_comment_that_names_no_column_brings_a_warning(table):
    with pytest.warns(UserWarning, match="a comment speaks of BJD − 2455000"):
        read_ephemerides(table("# T0 in BJD-2455000", "epic,epoch,period,duration", "211799258,2153.1,10,0.125"))


def test_a_few_odd_rows_of_a_catalogue_are_not_doubted_until_their_star_is_corrected(table):
    rows = [f"2117992{n},2320.1,14,{hours}" for n, hours in ((10, 3), (11, 3), (12, 0.2))]
    with warnings.catch_warnings(action="error"):
        assert len(read_ephemerides(table("epic,t0,period,duration_hours", *rows))) == 3


def test_hours_that_are_called_days_are_refused_if_they_fill_the_period(table):
    with pytest.raises(Arc2LakeError, match=r"half the 5\.0-day period or more; is it in hours"):
        read_ephemerides(table("epic,t0,period,duration_days", "211799258,2320.1,5,3"))


@pytest.mark.parametrize(
    "lines",
    [
        ["object,keplerid,campaign", "EPIC 211799258,211799258,5"],
        ["kepid", "211799258"],
        ["epic", "211799258.01", "211799258.02"],
        ["epic_name,epic_candname", "EPIC 211799258,EPIC 211799258.01"],
        ["pl_name,disposition", "EPIC 211799258.01,CANDIDATE"],
        ["EPIC 211799258.01"],
        ["EPIC 211799258, 5"],
        ["pl_name", "EPIC 211799258 b", "EPIC 211799258.02"],
        ["EPIC Candidate,P", "211799258.01,4"],
        ["Target,Name", "1,EPIC 211799258"],
        ["Target #,EPIC", "1,211799258"],
        ["Target,EPIC,Kp", "1,211799258,12", "2,211799258,12"],
    ],
)
def test_each_way_of_listing_a_star_gives_it(lines, table):
    assert set(read_targets(table(*lines))) == {STAR}


@pytest.mark.parametrize("line", ["211799258,5", "211799258 5", "C5\t211799258", "211799258.01;5;12.3", "211799258.01"])
def test_a_table_with_no_heading_gives_its_one_column_of_stars(line, table):
    assert read_targets(table(line, line)) == [Target(STAR.number)] * 2


def test_rows_that_name_no_number_are_skipped_with_a_remedy(table):
    with pytest.warns(UserWarning, match="line 2: 'K2-3' is no .* epic_hostname"):
        assert read_targets(table("hostname,pl_orbper", "K2-3,10", "EPIC 211799258,19")) == [STAR]


@pytest.mark.parametrize(
    "lines",
    [
        ["Target #,Kp", "1,12.1", "2,13.4"],
        [",".join(f"pl_col{'x' * n}" for n in range(50)), ",".join(["211799258"] + ["1"] * 49)],
        ["hostname,ra,dec", "K2-3,172.3,-1.4"],
        ["candidate,period", "211799258.01,4"],
        ["ID,ra,dec", "38846515,68.9,-64.0"],
    ],
)
def test_a_table_with_no_column_of_stars_gets_a_short_remedy(lines, table):
    with pytest.raises(Arc2LakeError, match="call it kic, tic or epic") as caught:
        read_targets(path := table(*lines))
    assert len(str(caught.value)) < len(str(path)) + 250


def test_a_candidates_name_stands_for_its_star_everywhere():
    names = "EPIC 211799258.01", "211799258.02", 211799258.01, "EPIC 211799258 b"
    assert [Selection(targets=one).targets for one in names] == [{STAR.number}] * 4
    assert [Ephemeris(one, 2320.1, 10, 0.1).target for one in names] == [STAR.number] * 4
    assert options.selection({"targets": ["EPIC211799258.01,211117077.02"]}).targets == {STAR.number, 211117077}
    assert options.selection({"targets": ["211799258.01,211117077"]}).targets == {STAR.number, 211117077}
    with pytest.raises(Arc2LakeError):
        Selection(targets=["752.01"])  # a KOI
