import numpy as np
import pytest

from feedersafe.errors import InputError
from feedersafe.scores import outage
from feedersafe.settlement.entries import Called, Entries, Entry, Owed
from feedersafe.settlement.ledger_format import (
    HEADER,
    TICKS_PER_DAY,
    encode,
    file_name,
    read_day,
    read_entries,
)
from feedersafe.settlement.ledger_reading import is_ledger, read_ledger

MIDNIGHT = 20_000 * TICKS_PER_DAY
LATER = MIDNIGHT + 10 * TICKS_PER_DAY


def write(folder, ticks, awards=None, **other):
    awards = awards and tuple(Owed(MIDNIGHT + a, MIDNIGHT + b, kw) for a, b, kw in awards)
    for tick in (MIDNIGHT + tick for tick in ticks):
        path = folder / file_name(tick)
        with path.open("a") as file:
            file.write("" if file.tell() else f"{HEADER}\n")
            entry = Entry(tick, 0.5, 1000, 200, 900, 900, awards)._replace(**other)
            file.write(encode(entry, with_awards=True))
    return path


def ticks_awarded_and_out(path, since=None, until=None, now=LATER):
    since, until = (None if tick is None else MIDNIGHT + tick for tick in (since, until))
    trace = read_ledger(path, since, until, now)
    out = outage(trace.target_kw, trace.power_kw, trace.baseline_kw, trace.assigned_kw)
    return np.count_nonzero(trace.assigned_kw), out.sum()


def test_days_join_and_a_file_is_read_alone(tmp_path):
    today = write(tmp_path, range(-20, 31))
    assert is_ledger(tmp_path) and is_ledger(today) and not is_ledger(tmp_path / "nothing")
    assert ticks_awarded_and_out(tmp_path) == (50, 0)
    assert ticks_awarded_and_out(today) == (30, 0)
    assert ticks_awarded_and_out(tmp_path, -5, 0) == (5, 0)


def test_a_server_that_never_came_back_is_charged_for_each_award_until_now(tmp_path):
    path = write(tmp_path, range(11), [(0, 100, 200), (50_000, 50_100, 300)])
    assert ticks_awarded_and_out(tmp_path) == (200, 190)
    assert ticks_awarded_and_out(tmp_path, now=MIDNIGHT + 40) == (40, 30)
    assert ticks_awarded_and_out(tmp_path, 50_050, 90_000) == (50, 50)
    assert ticks_awarded_and_out(path) == (100, 90)


def test_an_award_that_was_withdrawn_is_not_charged(tmp_path):
    write(tmp_path, range(5), [(0, 900, 200)])
    write(tmp_path, range(5, 11), [(0, 20, 200)])
    assert ticks_awarded_and_out(tmp_path) == (20, 10)


def test_an_open_ended_award_is_charged_until_the_time_asked_for(tmp_path):
    write(tmp_path, [*range(-30, -19), *range(20, 31)])
    assert ticks_awarded_and_out(tmp_path) == (60, 40)
    assert "give --to" in read_ledger(tmp_path).notes[0]
    assert ticks_awarded_and_out(tmp_path, 0, 100) == (100, 90)


def test_a_damaged_line_is_an_outage_with_a_note(tmp_path):
    path = write(tmp_path, range(11))
    path.write_text(path.read_text().replace("08Z,0.5", "08Z,\0\0"))
    assert ticks_awarded_and_out(path) == (10, 2)
    assert f"{path}:6: " in read_ledger(path).notes[0]


def test_a_tick_is_scored_against_the_signal_and_not_the_aggregators_own_ramp(tmp_path):
    trace = read_ledger(write(tmp_path, range(11), target_kw=600, power_kw=600))
    assert set(trace.target_kw) == {900} and set(trace.power_kw) == {600}


def test_an_event_suspends_an_open_ended_award_even_in_an_outage(tmp_path):
    events = (Called(MIDNIGHT + 10, MIDNIGHT + 40),)
    write(tmp_path, range(10), events=events)
    write(tmp_path, range(10, 15), events=events, assigned_kw=0)
    assert ticks_awarded_and_out(tmp_path, 0, 100) == (70, 60)


def test_what_a_wrong_clock_wrote_neither_replaces_a_delivery_nor_adds_an_outage(tmp_path):
    blank = {"signal": None, "target_kw": None, "power_kw": None}
    write(tmp_path, range(101))
    for wrong in (range(20, 50), range(1900, 1910), [400 * TICKS_PER_DAY], [5 - MIDNIGHT]):
        write(tmp_path, wrong, **blank)
    assert ticks_awarded_and_out(tmp_path, now=MIDNIGHT + 110) == (100, 0)
    notes = " ".join(read_ledger(tmp_path, now=MIDNIGHT + 110).notes)
    assert "future are left out: 11" in notes and "1970-01-01.csv and what came before" in notes
    today = tmp_path / file_name(MIDNIGHT)
    assert "whole ledger is dated in the future" in read_ledger(today, now=0).notes[0]


def test_a_sound_file_reads_the_same_at_once_as_line_by_line(tmp_path, monkeypatch):
    write(tmp_path, range(3), signal=None, baseline_kw=None, phase="idle")
    path = write(tmp_path, range(3, 6), [(0, 9, 2.5)], events=(Called(MIDNIGHT + 9, LATER),))
    with path.open("a") as file:
        file.write(encode(Entry(MIDNIGHT + 6, -1, power_kw=1e-3), with_awards=False))
    slow = Entries.of(read_entries(path)[0])
    monkeypatch.delattr("feedersafe.settlement.ledger_format._line_by_line")
    quick, faults = read_day(path)
    assert not faults and (quick.ticks == slow.ticks).all()
    np.testing.assert_array_equal(quick.figures, slow.figures)
    assert [quick.duties[n] for n in quick.which] == [slow.duties[n] for n in slow.which]


def test_what_cannot_be_scored_is_refused(tmp_path):
    with pytest.raises(InputError, match="has no entries"):
        read_ledger(tmp_path)
    path = write(tmp_path, range(11))
    with pytest.raises(InputError, match="nothing to score from 2024-10-04T00:01:00Z"):
        ticks_awarded_and_out(tmp_path, 30)
    write(tmp_path, [-MIDNIGHT])
    with pytest.raises(InputError, match="over 10 years; choose a part"):
        read_ledger(tmp_path, since=0)
    path.write_text(path.read_text().replace("Z,", ","))
    with pytest.raises(InputError, match=r"csv:2: .* is not a time"):
        read_ledger(path)
