from contextlib import closing
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from feedersafe.errors import InputError
from feedersafe.server.state_folder import StateFolder
from operator_server.dispatch.desk import FILE, Desk
from operator_server.dispatch.messages import DispatchMessage
from operator_server.online.contract_watch import Suspension


@pytest.fixture
def folder(tmp_path):
    with closing(StateFolder(tmp_path)) as folder:
        yield folder


def order(desk, action, *devices):
    desk.obey("dee", DispatchMessage(id="1", action=action, devices=devices), ["a", "b"])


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
    desk, fresh = Desk(folder), SimpleNamespace(suspension=Suspension())
    desk.remember(SimpleNamespace(suspension=Suspension(900, 150, True)))
    folder.write(FILE, desk.standing.model_dump())
    Desk(folder).restore(fresh)
    assert fresh.suspension == Suspension(900, 150, True)


def test_a_process_that_missed_a_persons_order_cannot_bury_it():
    informed, stale = Desk(None), Desk(None)
    order(informed, "suspend")
    stale.remember(SimpleNamespace(suspension=Suspension(900)))
    informed.adopt(stale.standing)
    stale.adopt(informed.standing)
    assert informed.intervention({}).suspended and stale.intervention({}).suspended


def test_with_its_record_lost_the_operator_starts_suspended(folder):
    (folder.path / FILE).write_text("")
    desk = Desk(folder)
    assert desk.intervention({}).suspended and "was lost" in desk.alarms()[0].message
