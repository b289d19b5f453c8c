import numpy as np
import pytest

from aggregator_server.aggregator import Aggregator
from aggregator_server.control_group_record import ControlGroupRecord
from aggregator_server.market.commitments import PeakEvent, Schedule
from aggregator_server.market.control_group import draw
from aggregator_server.market.planner import Planner
from aggregator_server.market.terms import Call, Terms
from aggregator_server.tracking.stack import StackTracker
from device import wire
from feedersafe.errors import InputError
from tests.aggregator_server.fleets import reports, view

NAMES = [f"f1/h{n:03}" for n in range(100)]
START, END = 30, 90
DRAWN = np.flatnonzero(draw(NAMES, 0.2, 7, START))


def run(record, ticks, widened=()):
    """The plans and commands of an aggregator, to which these homes report a widened deadband."""
    terms = Terms(event_allowance_c=2, control_group=0.2, control_group_seed=7)
    planner = Planner(terms, Schedule((), (PeakEvent(START, END, 100.0),)))
    aggregator, decided = Aggregator(StackTracker(), view(100), planner, NAMES), []
    for tick in ticks:
        flags = wire.LEASED | wire.WIDENED * np.isin(np.arange(100), widened) * (tick > START)
        heard = reports(tick, np.full(100, 22.0), np.arange(100) < 50, flags=flags)
        told = {"outdoor_c": 32.0, "reports": heard, "metered_kw": None, "summary": None}
        decided.append(aggregator.trade(tick, Call(), **told))
        record.note(aggregator.control_group)
    record.save()
    return decided


def recorded(path):
    header, *rows = path.read_text().splitlines()
    assert header == "meter,start"
    assert all(row.endswith(",1970-01-01T00:01:00+00:00") for row in rows)
    return [int(row[1:4]) for row in rows]


def test_each_event_and_each_seed_has_a_group_of_its_own_whoever_else_is_enrolled():
    names = [f"h{n}" for n in range(4000)]
    first, later, reseeded = (draw(names, 0.1, *key) for key in ((0, 5), (0, 6), (1, 5)))
    assert first.mean() == pytest.approx(0.1, abs=0.015)
    assert (first & later).mean() == pytest.approx(0.01, abs=0.005)
    assert (first & reseeded).mean() == pytest.approx(0.01, abs=0.005)
    assert (draw(names[::-2], 0.1, 0, 5) == first[::-2]).all()


def test_members_are_told_with_every_notice_get_no_command_and_are_recorded(tmp_path):
    record = ControlGroupRecord(tmp_path, 2.0)
    decided = run(record, range(END))
    assert {plan.sit_out for plan, _ in decided if plan.notice} == {tuple(DRAWN)}
    stopped = np.concatenate([commands.switch_off for _, commands in decided])
    assert len(stopped) and not np.isin(stopped, DRAWN).any()
    assert recorded(tmp_path / "control_group.csv") == DRAWN.tolist()
    assert record.warning is None and not record.unsaved


def test_a_member_that_takes_the_event_is_named_and_struck_off_even_after_a_restart(tmp_path):
    record = ControlGroupRecord(tmp_path, 2.0)
    run(record, range(START + 5), widened=DRAWN[:2])
    assert f"h{DRAWN[0]:03}" in record.warning
    run(ControlGroupRecord(tmp_path, 2.0), range(START + 5, END))
    assert recorded(tmp_path / "control_group.csv") == DRAWN[2:].tolist()
    assert recorded(tmp_path / "control_group_spoiled.csv") == DRAWN[:2].tolist()


def test_a_damaged_record_is_refused_and_never_overwritten(tmp_path):
    (tmp_path / "control_group.csv").write_text("meter,start\nh001\n")
    with pytest.raises(InputError, match="should have just the columns"):
        ControlGroupRecord(tmp_path, 2.0)
