import json

import numpy as np
import pytest

from feedersafe.errors import InputError
from operator_server.records import (
    KEPT_LOGS,
    DispatchLog,
    OverrideLog,
    SavedLoading,
    earlier_loading,
    loading_record,
)


def test_a_torn_line_does_not_swallow_the_next(tmp_path):
    OverrideLog(tmp_path).add(1, [{"event": "lease"}])
    path = tmp_path / OverrideLog.FILE
    path.write_text(path.read_text() + '{"format_ver')
    OverrideLog(tmp_path).add(2, [{"event": "order"}])
    first, _, last = path.read_text().splitlines()
    assert [json.loads(line)["tick"] for line in (first, last)] == [1, 2]


def test_full_logs_are_rotated_and_the_oldest_dropped(tmp_path):
    log = OverrideLog(tmp_path, max_bytes=1)
    for tick in range(20):
        log.add(tick, [{"event": "order"}])
    assert len(list(tmp_path.iterdir())) == KEPT_LOGS
    assert json.loads((tmp_path / "overrides.1.jsonl").read_text())["tick"] == 19


def test_a_log_that_cannot_be_written_does_not_stop_the_operator(tmp_path):
    log = OverrideLog(tmp_path)
    (tmp_path / log.FILE).unlink()
    (tmp_path / log.FILE).mkdir()
    log.add(1, [{"event": "order"}])
    assert log.failing


def test_dispatchers_commands_are_taken_from_older_logs_and_wait_out_a_full_disk(tmp_path):
    overrides = OverrideLog(tmp_path, max_bytes=1)
    for number in range(3):
        overrides.add(number, [{"event": "order"}, {"event": "dispatch"}])
    log, path = DispatchLog(tmp_path), tmp_path / DispatchLog.FILE
    path.rename(aside := tmp_path / "aside")
    path.mkdir()
    log.add(3, [{"event": "dispatch"}])
    assert log.failing
    path.rmdir()
    aside.rename(path)
    log.retry()
    assert [record["tick"] for record in DispatchLog(tmp_path).records()] == [0, 1, 2, 3]


def test_a_newer_log_is_not_added_to(tmp_path):
    (tmp_path / OverrideLog.FILE).write_text('{"format_version": 2}\n')
    with pytest.raises(InputError, match="newer"):
        OverrideLog(tmp_path)


def test_the_transformers_hour_moves_on_by_the_time_spent_down(tmp_path):
    minutes = np.column_stack([np.arange(60) / 100, np.ones(60)])
    saved = loading_record(1000, ["a", "b"], minutes)
    restored = earlier_loading(saved, ["b", "a"], 1000 + 10 * 30)
    np.testing.assert_array_equal(restored[:, 1], [*np.arange(10, 60) / 100, *[np.nan] * 10])
    assert earlier_loading(saved, ["a", "b"], 1000 + 60 * 30) is None
    np.testing.assert_array_equal(earlier_loading(saved, ["b", "new"], 1000), [[1, np.nan]] * 60)
    again = SavedLoading.model_validate(loading_record(1300, ["b", "a"], restored).saved())
    np.testing.assert_array_equal(earlier_loading(again, ["b", "a"], 1300), restored)
    assert list(saved.within(1000).loading) == ["b"]
