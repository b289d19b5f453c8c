import json
import time
from contextlib import closing
from datetime import UTC, datetime

import pytest

from feedersafe.errors import InputError
from feedersafe.server.state_folder import StateFolder
from operator_server.controller import Snapshot
from operator_server.dispatch.desk import FILE, Desk
from operator_server.dispatch.messages import DispatchMessage, Standing
from operator_server.online.contract_watch import Suspension
from operator_server.records import DispatchLog


class Controller:
    def __init__(self, suspension):
        self.suspension = suspension

    def snapshot(self):
        return Snapshot(self.suspension)

    def restore(self, snapshot):
        self.suspension = snapshot.suspension


@pytest.fixture
def folder(tmp_path):
    with closing(StateFolder(tmp_path)) as folder:
        yield folder


def order(desk, action, *devices):
    desk.obey("dee", DispatchMessage(id="1", action=action, devices=devices), ["a", "b", "d"])
    time.sleep(0.002)  # Two processes' orders are told apart by the millisecond.


def stands(desk):
    return desk.standing.suspension is not None, sorted(desk.standing.excluded)


def test_a_command_is_done_whole_or_not_at_all():
    desk = Desk(None)
    for wrong in (("exclude", "a", "c"), ("include", "a"), ("exclude",), ("suspend", "a")):
        with pytest.raises(InputError):
            order(desk, *wrong)
    assert not desk.changed
    order(desk, "exclude", "a", "b")
    assert desk.intervention({"b": 5}).excluded.tolist() == [5]


def test_a_repeated_command_is_recorded_once_and_an_old_one_is_refused():
    desk, command = Desk(None), DispatchMessage(id="1", action="suspend")
    assert desk.take("dee", command, [])[1]["by"] == "dee"
    assert desk.take("dee", command, []) == (None, None)
    old = DispatchMessage(id="2", action="resume", time=datetime(2020, 1, 1, tzinfo=UTC))
    assert "over 60 s" in desk.take("dee", old, [])[0]
    assert desk.intervention({}).suspended


def test_a_suspension_for_breaking_the_contract_outlasts_a_restart(folder):
    desk, fresh = Desk(folder), Controller(Suspension())
    desk.remember(Controller(Suspension(900, 150, True)))
    folder.write(FILE, desk.standing.saved())
    Desk(folder).restore(fresh)
    assert fresh.suspension == Suspension(900, 150, True)


def test_a_process_that_missed_a_persons_order_cannot_bury_it():
    informed, stale = Desk(None), Desk(None)
    order(informed, "suspend")
    stale.remember(Controller(Suspension(900)))
    informed.adopt(stale.standing)
    stale.adopt(informed.standing)
    assert informed.intervention({}).suspended and stale.intervention({}).suspended


@pytest.mark.parametrize("first", [0, 1])
def test_two_processes_that_each_missed_orders_merge_home_by_home(first):
    desks = one, other = Desk(None), Desk(None)
    order(one, "exclude", "a", "b")
    order(one, "suspend")
    other.adopt(one.standing)
    order(one, "exclude", "d")
    order(one, "include", "a")
    order(other, "include", "b")
    order(other, "resume")
    news = desks[first].adopt(desks[1 - first].standing)
    desks[1 - first].adopt(desks[first].standing)
    assert stands(one) == stands(other) == (False, ["d"])
    assert [n["action"] for n in news] == [["include", "resume"], ["exclude", "include"]][first]
    assert one.adopt(other.standing) == []


def test_a_released_standby_cannot_erase_an_exclusion_and_its_own_are_taken():
    desk, note = Desk(None), {"by": "ann", "time": "2026-07-01T10:00:00+00:00"}
    order(desk, "exclude", "a")
    desk.adopt(Standing.model_validate({"revision": 2**50, "excluded": {"b": note}}))
    order(desk, "include", "b")
    desk.adopt(Standing.model_validate({"revision": 2**51, "excluded": {"b": note}}))
    assert stands(desk) == (False, ["a"])


def test_a_thermostats_word_fills_a_gap_in_the_record_but_undoes_no_order():
    desk = Desk(None)
    order(desk, "exclude", "a")
    order(desk, "include", "a")
    desk.believe(["a", "b"])
    assert stands(desk) == (False, ["b"])
    order(desk, "include", "b")
    desk.believe(["b"])
    assert stands(desk) == (False, [])


def test_the_newer_copy_counts_when_a_save_was_cut_short(folder):
    desk = Desk(folder)
    folder.write(FILE, desk.standing.saved())
    order(desk, "exclude", "a")
    (folder.path / f"{FILE}.copy").write_text(json.dumps(desk.standing.saved()))
    assert stands(Desk(folder)) == (False, ["a"])


@pytest.mark.parametrize("damage", [None, ""])
def test_with_both_copies_lost_the_log_restores_exclusions_and_it_starts_suspended(folder, damage):
    desk, log = Desk(folder), DispatchLog(folder.path)
    for number, (action, *devices) in enumerate(
        [("exclude", "a", "b"), ("exclude", "c"), ("resume",), ("include", "a")]
    ):
        command = DispatchMessage(id=str(number), action=action, devices=tuple(devices))
        log.add(0, [desk.take("dee", command, "ab")[1], {"revision": "junk"}])
    if damage is not None:
        (folder.path / FILE).write_text(damage)
    for _ in range(2):  # The first start may have been unable to save.
        desk = Desk(folder, log.records())
        assert stands(desk) == (True, ["b"]) and "was lost" in desk.alarms()[0].message
    folder.write(FILE, desk.standing.saved())
    desk = Desk(folder, log.records())
    assert stands(desk) == (True, ["b"])
    order(desk, "resume")
    assert stands(desk) == (False, ["b"])


def test_a_process_with_its_record_settles_the_doubt_of_one_without(folder):
    (folder.path / FILE).write_text("")
    lost, whole = Desk(folder), Desk(None)
    order(whole, "exclude", "a")
    assert stands(lost) == (True, [])
    whole.adopt(lost.standing)
    lost.adopt(whole.standing)
    assert stands(lost) == stands(whole) == (False, ["a"])
