"""The schedule in force: through bad input, restarts and a change of leader."""

import asyncio
import json
import time
from collections import Counter
from contextlib import closing

import pytest

from aggregator_server.market.commitments import Award, Schedule
from aggregator_server.openadr.answers import Answer
from aggregator_server.schedules.entries import Entry
from aggregator_server.schedules.keeper import FILE, ScheduleKeeper
from feedersafe.errors import InputError
from feedersafe.server.state_folder import StateFolder

AT = 4_000_000_000
NOW = int(time.time())


class Keeper(ScheduleKeeper):
    def __init__(self, setting=None, state=None, tick_s=2.0):
        self.counters, self.warnings = Counter(), {}
        super().__init__(setting, tick_s, state, self.counters, self.warnings.__setitem__)

    def tell(self, kw, issued=NOW, retained=False, **more):
        values = {"time": issued, "awards": [{"start": AT, "assigned_kw": kw}], **more}
        self.take("fs/schedule", json.dumps(values).encode(), retained)

    @property
    def kw(self):
        return self.schedule.awards and self.schedule.awards[0].assigned_kw


def write(path, kw):
    path.write_text(f"start,assigned_kw\n{AT},{kw}\n")
    return path


def restarted(folder, setting=None, act=lambda keeper: None):
    with closing(StateFolder(folder)) as state:
        act(keeper := Keeper(setting, state))
        assert asyncio.run(keeper.save())
    return keeper


def test_there_is_no_market_until_a_schedule_comes_unless_the_setting_says_to_wait():
    assert Keeper().schedule == Schedule(None) and Keeper("topic").schedule == Schedule(())
    (keeper := Keeper()).tell(500)
    assert keeper.schedule == Schedule((Award(AT // 2, AT // 2 + 900, 500),))


def test_a_bad_schedule_leaves_the_old_one_and_warns_until_a_good_one_comes():
    (keeper := Keeper()).tell(500)
    keeper.tell(-1)
    assert (keeper.kw, keeper.counters["schedules_refused"]) == (500, 1)
    assert "fs/schedule: awards.0: the assigned power, -1 kW" in keeper.warnings["schedule"]
    keeper.tell(600)
    assert (keeper.kw, keeper.warnings["schedule"]) == (600, None)


def test_neither_an_earlier_schedule_nor_one_from_the_future_is_taken():
    (keeper := Keeper()).tell(500)
    keeper.tell(400, NOW - 9, retained=True)
    keeper.take("fs/schedule", b"", False)
    assert not keeper.warnings["schedule"]
    for issued, cause in ((NOW - 9, "before the one in force"), (AT, "is yet to come")):
        keeper.tell(400, issued)
        assert keeper.kw == 500 and cause in keeper.warnings["schedule"]


def test_the_topic_does_not_overrule_a_file_or_none(tmp_path):
    for setting, kw in ((write(tmp_path / "s.csv", 300), 300), ("none", None)):
        (keeper := Keeper(setting)).tell(500)
        assert keeper.kw == kw and "is not used" in keeper.warnings["schedule"]


def test_a_schedule_from_the_topic_outlasts_a_restart_until_the_setting_ends_it(tmp_path):
    restarted(tmp_path, act=lambda keeper: keeper.tell(500))
    assert [restarted(tmp_path, s).kw for s in (None, "topic", "none", None)] == [
        500,
        500,
        None,
        None,
    ]


def test_a_start_with_a_bad_file_needs_a_saved_schedule(tmp_path):
    path, state = write(tmp_path / "s.csv", -1), tmp_path / "state"
    with pytest.raises(InputError, match=r"s\.csv:2"):
        restarted(state, path)
    restarted(state, write(path, 300))
    keeper = restarted(state, write(path, -1))
    assert keeper.kw == 300 and "s.csv:2" in keeper.warnings["schedule"]
    assert restarted(state).kw is None


def test_a_damaged_saved_schedule_gives_way_to_its_copy(tmp_path):
    restarted(tmp_path, act=lambda keeper: keeper.tell(500))
    (tmp_path / FILE).write_text((tmp_path / FILE).read_text().replace("500", "-500"))
    assert restarted(tmp_path).kw == 500


def test_a_file_is_read_again_when_it_changes_or_on_a_reload(tmp_path):
    async def scene():
        keeper = Keeper(path := write(tmp_path / "s.csv", 300), tick_s=0.01)
        watching = asyncio.create_task(keeper.watch())
        for change, done in (
            (lambda: write(path, 400), lambda: keeper.kw == 400),
            (lambda: write(path, "x"), lambda: "'x' is not" in str(keeper.warnings["schedule"])),
            (path.unlink, lambda: "no such file" in keeper.warnings["schedule"]),
        ):
            change()
            while not done():
                await asyncio.sleep(0.01)
        with pytest.raises(InputError):
            await keeper.reload(path)
        assert keeper.kw == 400
        await keeper.reload(write(tmp_path / "other.csv", 700))
        assert keeper.kw == 700
        watching.cancel()

    asyncio.run(asyncio.wait_for(scene(), 60))


def test_processes_agree_on_the_later_schedule_from_the_topic():
    leader, standby = Keeper("topic"), Keeper("topic")
    leader.tell(500, NOW - 9)
    standby.adopt(leader.share(), from_leader=True)
    assert standby.kw == 500
    standby.tell(600)
    standby.adopt(leader.share(), from_leader=False)
    leader.adopt(standby.share(), from_leader=False)
    leader.adopt({"market": 3}, from_leader=False)
    assert leader.kw == standby.kw == 600


def test_of_two_files_the_leaders_counts(tmp_path):
    leader, standby = Keeper(write(tmp_path / "a.csv", 300)), Keeper(write(tmp_path / "b.csv", 9))
    leader.adopt(standby.share(), from_leader=False)
    standby.adopt(leader.share(), from_leader=True)
    assert leader.kw == standby.kw == 300


def test_an_event_from_the_vtn_keeps_its_time_and_reaches_a_standby():
    leader, standby = Keeper(), Keeper()
    promised = Answer(0, Entry("event", AT, AT + 3600, name="vtn"))
    leader.put(leader.book.but(openadr=leader.book.openadr.revised({"vtn": promised})))
    leader.tell(500, events=[{"start": AT + n, "end": AT + n + 60} for n in (60, 7200)])
    assert [event.start for event in leader.schedule.events] == [AT // 2, AT // 2 + 3600]
    assert "is left out" in leader.warnings["schedule_overlap"]
    standby.adopt(json.loads(json.dumps(leader.share())), from_leader=True)
    assert standby.schedule == leader.schedule
