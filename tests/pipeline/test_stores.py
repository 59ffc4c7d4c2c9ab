"""Object stores that treat conditional requests in their own ways, played by a proxy before a real S3 server."""

import contextlib
import threading
import time
import warnings

import pytest

import arc2lake
from arc2lake import Arc2LakeError
from arc2lake.lake.groups import Group
from arc2lake.lake.ledger import lease
from arc2lake.lake.store import Lake
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.storage import fence, location
from arc2lake.storage.conditions import BARE, QUOTED, Conditions
from tests.helpers import assert_same_lake, wait_until
from tests.servers import other_store

Q1 = KEPLER_LONG.span(1)
NOTHING = Conditions(), ["no conditional writes"]
EXPECTED = {
    "AWS": (Conditions(True, QUOTED, QUOTED), []),
    "Ceph": (Conditions(True, BARE, BARE), []),
    "MinIO": (Conditions(True, QUOTED, ""), ["no conditional deletes"]),
    "Google": (Conditions(True, QUOTED, QUOTED), []),
    "ignoring": NOTHING,
    "not implemented": NOTHING,
    "invalid": NOTHING,
}


def replace_after_check(monkeypatch, lake, own):
    """A successor takes over just after the writer has seen that it still holds its lease."""
    check = fence.Fence.check

    def check_and_be_replaced(self):
        check(self)
        own.take_down()
        lake.write("q01/arc2/object", b"the successor's")

    monkeypatch.setattr(fence.Fence, "check", check_and_be_replaced)


@pytest.mark.parametrize("dialect", EXPECTED)
def test_a_store_is_tried_out_and_its_gaps_are_told(s3, dialect):
    with other_store(s3.port, dialect) as options, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lake = Lake.open(s3.place("open"), options, create=True)
        with lease.writing(Group(lake, Q1, "arc2")) as held:
            for content in (b"one", b"two"):
                held.lake.write_all({"a": content, "b": content})
            held.lake.write("a", b"three")
            held.lake.remove(["b", "absent"])
        assert lake.root.files() == ["_ledger/zarr.json", "a", "zarr.json"] and lake.read("a") == b"three"
    conditions, gaps = EXPECTED[dialect]
    told = [str(one.message) for one in caught if "two writers wholly" in str(one.message)]
    assert held.lake.fence.conditions == conditions
    assert len(told) == len(gaps) and all(gap in text for gap, text in zip(gaps, told, strict=True))


@pytest.mark.parametrize("dialect", ["Ceph", pytest.param("not implemented", marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:.*two writers wholly")
def test_a_lake_is_written_and_overwritten_there(s3, files, cbv, new, on, dialect):
    arc2lake.run(files[:3], new, cbv=cbv, **on)
    with other_store(s3.port, dialect) as options:
        place = s3.place("open")
        for _ in range(2):
            assert arc2lake.run(files[:3], place, cbv=cbv, overwrite=True, storage_options=options, **on).ok
    assert arc2lake.verify(place, storage_options=s3.options, **on) == []
    assert_same_lake(place, new, storage_options=s3.options)


@pytest.mark.parametrize(
    ("dialect", "size"), [("Ceph", 4), ("Ceph", None), pytest.param("AWS", 101 * 2**20, marks=pytest.mark.slow)]
)
def test_a_late_change_fails_on_ceph_and_at_any_size(s3, monkeypatch, dialect, size):
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 60)
    with other_store(s3.port, dialect) as options:
        lake = Lake.open(s3.place("open"), options, create=True)
        with lease.writing(Group(lake, Q1, "arc2")) as sleeper:
            sleeper.write("object", b"old")
            replace_after_check(monkeypatch, lake, sleeper.lake.fence)
            with pytest.raises(Arc2LakeError, match="another writer took over"):
                sleeper.write("object", bytes(size)) if size else sleeper.remove(["object"])
        assert lake.read("q01/arc2/object") == b"the successor's"


@pytest.mark.filterwarnings("ignore:.*two writers wholly")
def test_without_conditions_a_rival_is_still_refused(s3, monkeypatch):
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 0.1)
    with other_store(s3.port, "ignoring") as options:
        group = Group(Lake.open(s3.place("open"), options, create=True), Q1, "arc2")
        with lease.writing(group), pytest.raises(Arc2LakeError, match="another writer"), lease.writing(group):
            pass


@pytest.mark.filterwarnings("ignore:.*two writers wholly")
@pytest.mark.parametrize("is_replaced", [True, False])
def test_without_conditions_a_late_heartbeat_keeps_only_a_lease_that_nobody_took(s3, monkeypatch, is_replaced):
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 0.1)
    monkeypatch.setattr(lease, "SILENCE_SECONDS", 0.5)
    asleep = threading.Event()
    woken = threading.Event()
    check = fence.Fence.check
    with other_store(s3.port, "ignoring") as options:
        group = Group(Lake.open(s3.place("open"), options, create=True), Q1, "arc2")
        with lease.writing(group) as sleeper:
            own = sleeper.lake.fence

            def check_and_sleep(self):
                check(self)
                if self == own and not woken.is_set():
                    asleep.set()
                    woken.wait(60)

            monkeypatch.setattr(fence.Fence, "check", check_and_sleep)
            asleep.wait(60)
            with lease.writing(group) if is_replaced else contextlib.nullcontext():
                time.sleep(0.6)
            woken.set()
            time.sleep(0.5)
            if is_replaced:
                wait_until(lambda: not (group.lake.root / "_ledger/leases/q01").names(), seconds=30)
            with pytest.raises(Arc2LakeError, match="took over") if is_replaced else contextlib.nullcontext():
                sleeper.write("object", b"late")
        assert sleeper.read("object") == (None if is_replaced else b"late")


@pytest.mark.parametrize("way", ["option", "variable", "file"])
def test_optional_checksums_are_sent_if_the_user_asks(s3, monkeypatch, tmp_path, way):
    asked = {"config_kwargs": {"request_checksum_calculation": "when_supported"}} if way == "option" else {}
    (tmp_path / "config").write_text("[default]\nrequest_checksum_calculation = when_supported\n")
    if way == "variable":
        monkeypatch.setenv("AWS_REQUEST_CHECKSUM_CALCULATION", "when_supported")
    if way == "file":
        monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setattr(location, "_checksum_options", location._checksum_options.__wrapped__)
    with other_store(s3.port, "Google") as options, pytest.raises(Arc2LakeError, match="SignatureDoesNotMatch"):
        Lake.open(s3.place("open"), options | asked, create=True)
