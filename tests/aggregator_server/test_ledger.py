import errno
import math
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from aggregator_server import ledger as module
from aggregator_server.ledger import Ledger
from aggregator_server.market.commitments import Award, PeakEvent, Schedule
from feedersafe.errors import InputError
from feedersafe.settlement.entries import Entry
from feedersafe.settlement.homes import STATES, SUFFIX, read_homes
from feedersafe.settlement.ledger_format import (
    HEADER,
    HEADERS,
    TICKS_PER_DAY,
    read_day,
    read_entries,
)

MIDNIGHT = 20_000 * TICKS_PER_DAY
DAY = "2024-10-04.csv"


def write(state, ticks, **figures):
    ledger = Ledger(state)
    for tick in ticks:
        ledger.record(MIDNIGHT + tick, **figures)
    ledger.close()
    return ledger


def recorded(state):
    return [entry.tick - MIDNIGHT for entry in Ledger(state).recent()]


def until(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_each_day_has_a_file_that_starts_with_the_awards_to_come(tmp_path):
    awards = Award(MIDNIGHT - 900, MIDNIGHT, 200), Award(MIDNIGHT, MIDNIGHT + 900, 300)
    figures = {"signal": 0.5, "assigned_kw": 300, "target_kw": 850.0004, "power_kw": math.nan}
    event = PeakEvent(MIDNIGHT + 900, MIDNIGHT + 1800, None, "hot, a/b")
    write(tmp_path, range(-1, 2), schedule=Schedule(awards, (event,)), phase="idle", **figures)
    assert (tmp_path / "ledger" / DAY).read_text().splitlines() == [
        HEADER,
        "2024-10-04T00:00:00Z,0.5,,300.0,850.0,,2024-10-04T00:00:00Z/2024-10-04T00:30:00Z/300.000,"
        "2024-10-04T00:30:00Z/2024-10-04T01:00:00Z//hot%2C%20a%2Fb,idle,2",
        "2024-10-04T00:00:02Z,0.5,,300.0,850.0,,,,idle,2",
    ]
    assert recorded(tmp_path) == [-1, 0, 1]
    last = Entry(MIDNIGHT + 1, 0.5, None, 300, 850, None, ((MIDNIGHT, MIDNIGHT + 900, 300),))
    last = last._replace(events=((event.start, event.end, None, event.name),), phase="idle")
    assert Ledger(tmp_path).recent()[-1] == last


def test_a_day_that_a_release_began_is_carried_on(tmp_path):
    (path := tmp_path / "ledger" / DAY).parent.mkdir()
    path.write_text(f"{HEADERS[1]}\n2024-10-04T00:00:00Z,0.5,9,2,8,8.1,none,1\n2024-10-04T00:0")
    before, whole = read_entries(path), path.read_text().rpartition("\n")[0]
    write(tmp_path, [5])
    assert read_entries(path) == ([*before[0], Entry(MIDNIGHT + 5)], [])
    assert path.read_text().startswith(whole) and len(read_day(path)[0]) == 2
    assert before[0] == [Entry(MIDNIGHT, 0.5, 9, 2, 8, 8.1, ())]


def test_a_file_torn_at_any_byte_is_read_and_then_mended(tmp_path):
    write(tmp_path, range(2), power_kw=1234.5)
    path = tmp_path / "ledger" / DAY
    whole = path.read_bytes()
    for length in range(0, len(whole), 3):
        path.write_bytes(whole[:length])
        entries, faults = read_entries(path)
        assert not faults and all(entry.power_kw == 1234.5 for entry in entries)
        write(tmp_path, [9])
        assert recorded(tmp_path) == [*range(whole[:length].count(b"\n") - 1), 9]
        assert not read_entries(path)[1]


def test_what_was_recorded_survives_a_kill(tmp_path):
    program = (
        "import pathlib, sys, time; from aggregator_server.ledger import Ledger\n"
        "ledger = Ledger(pathlib.Path(sys.argv[1]))\n"
        f"for tick in range(50): ledger.record({MIDNIGHT} + tick, power_kw=1)\n"
        "time.sleep(60)"
    )
    with subprocess.Popen([sys.executable, "-c", program, tmp_path]) as server:
        try:
            until(lambda: len(recorded(tmp_path)) == 50)
        finally:
            server.kill()
    write(tmp_path, [60])
    assert recorded(tmp_path) == [*range(50), 60]


def test_a_full_disk_is_an_alarm_and_loses_nothing_once_there_is_room(tmp_path, monkeypatch):
    def full(file, data):
        file.write(data[:7])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(module, "_RETRY_S", 0.0)
    write(tmp_path, [0])
    ledger = Ledger(tmp_path)
    with monkeypatch.context() as disk:
        disk.setattr(module, "_write", full)
        ledger.record(MIDNIGHT + 1)
        until(ledger.alarm)
        assert "No space left" in ledger.alarm()
    ledger.record(MIDNIGHT + 2)
    until(lambda: not ledger.alarm())
    ledger.close()
    assert recorded(tmp_path) == [0, 1, 2]


def test_a_disk_that_hangs_does_not_hold_up_the_tick(tmp_path, monkeypatch):
    answers = threading.Event()
    monkeypatch.setattr(module, "_write", lambda *_: answers.wait(20))
    monkeypatch.setattr(module, "_BEHIND_S", 0.0)
    ledger = Ledger(tmp_path)
    ledger.record(MIDNIGHT)
    until(ledger.alarm)
    ledger.record(MIDNIGHT + 1)
    assert "does not answer" in ledger.alarm()
    answers.set()
    ledger.close()


def test_a_file_that_is_removed_is_begun_again(tmp_path):
    ledger = Ledger(tmp_path)
    ledger.record(MIDNIGHT)
    until(lambda: recorded(tmp_path))
    (tmp_path / "ledger" / DAY).unlink()
    ledger.record(MIDNIGHT + 1)
    ledger.close()
    assert recorded(tmp_path) == [1]


def test_a_foreign_file_is_set_aside_and_a_newer_one_refused(tmp_path):
    path = write(tmp_path, [0]).folder / DAY
    path.write_text(path.read_text().replace(",2\n", ",3\n"))
    with pytest.raises(InputError, match="format_version 3 is newer"):
        Ledger(tmp_path).recent()
    path.write_text("something else\n")
    assert recorded(tmp_path) == []
    write(tmp_path, [5])
    assert recorded(tmp_path) == [5]
    assert [one.read_text() for one in path.parent.glob("*.damaged-*")] == ["something else\n"]


def test_after_the_clock_steps_back_what_was_delivered_stands(tmp_path):
    write(tmp_path, [1, 2, 3, 4], power_kw=5)
    write(tmp_path, [2, 3], signal=1, target_kw=9)
    assert [(e.tick - MIDNIGHT, e.power_kw) for e in Ledger(tmp_path).recent()] == [
        (tick, 5) for tick in (1, 2, 3)
    ]


def record_homes(state, ticks, names):
    ledger = Ledger(state)
    for tick in ticks:
        ledger.record_homes(MIDNIGHT + tick, names, np.ones((len(STATES), len(names)), bool))
    return ledger


def enrolled(state, *span):
    homes = read_homes(state / "ledger", *(MIDNIGHT + tick for tick in span))
    return dict(zip(homes.names, homes.ticks[0].tolist(), strict=True))


def test_homes_are_counted_across_midnights_restarts_and_steps_of_the_clock(tmp_path):
    record_homes(tmp_path, [*range(-10, 910), 905], ["b", "a"]).close()
    record_homes(tmp_path, range(920, 924), ["c", "a"]).close()
    assert enrolled(tmp_path) == {"a": 925, "b": 921, "c": 4}
    assert enrolled(tmp_path, 0, 900) == {"a": 900, "b": 900}
    assert "by the half hour" in read_homes(tmp_path / "ledger", MIDNIGHT + 5).notes[0]


def test_a_damaged_file_of_homes_is_never_shared_by_and_is_begun_again(tmp_path):
    record_homes(tmp_path, [0], ["a"]).close()
    path = (tmp_path / "ledger" / DAY).with_suffix(SUFFIX)
    path.write_bytes(b"x" * 5000)
    with pytest.raises(InputError, match=f"{path.name}: cannot be read"):
        enrolled(tmp_path)
    record_homes(tmp_path, [1, 2], ["a"]).close()
    assert enrolled(tmp_path) == {"a": 2} and len(list(path.parent.glob("*.damaged-*"))) == 1


def test_an_event_takes_its_time_from_the_awards():
    awards = Award(0, 100, 5), Award(100, 200, 6), Award(200, 300, 0)
    schedule = Schedule(awards, (PeakEvent(10, 20), PeakEvent(90, 150)))
    assert schedule.duties.awards == ((0, 10, 5), (20, 90, 5), (150, 200, 6))
    assert Schedule().duties.awards is None
