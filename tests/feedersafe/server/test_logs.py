import json
import logging

import numpy as np
import pytest

from feedersafe.errors import InputError
from feedersafe.server.logs import MAX_REPEATS, REPEAT_WINDOW_S, configure_logs

log = logging.getLogger("test")


@pytest.fixture(autouse=True)
def own_root_logger(monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    level = logging.root.level
    yield
    logging.root.setLevel(level)


def lines(capsys):
    return [json.loads(line) for line in capsys.readouterr().err.splitlines()]


def test_a_line_is_json_with_the_callers_fields(capsys):
    configure_logs("operator")
    log.debug("unseen")
    log.warning("stale", extra={"age_s": np.int64(12), "score": float("nan"), "level": "forged"})
    (line,) = lines(capsys)
    assert line.pop("time").endswith("+00:00")
    assert line == {
        "level": "warning",
        "party": "operator",
        "event": "stale",
        "age_s": 12,
        "score": None,
    }


@pytest.mark.parametrize("style", ["json", "text"])
def test_secrets_are_hidden_and_text_cannot_forge_a_line(capsys, style):
    configure_logs("broker", style=style)
    log.info(
        "to %s", "mqtt://ann:hunter2@host\n", extra={"password": "hunter2", "who": "a\n\x1b[2J"}
    )
    shown = capsys.readouterr().err
    assert "mqtt://host" in shown and "hunter2" not in shown
    assert shown.count("\n") == 1 and "\x1b" not in shown


def test_a_flood_is_held_back_and_counted(capsys):
    configure_logs("broker")
    for created in [0.0] * 100 + [REPEAT_WINDOW_S]:
        log.handle(logging.makeLogRecord({"msg": "flood", "levelno": 30, "created": created}))
    log.info("another")
    *flood, after, other = lines(capsys)
    assert len(flood) == MAX_REPEATS and after["left_out"] == 100 - MAX_REPEATS
    assert other["event"] == "another"


def test_the_environment_sets_the_level(monkeypatch):
    monkeypatch.setenv("FEEDERSAFE_LOG_LEVEL", "DEBUG")
    configure_logs("broker")
    assert log.isEnabledFor(logging.DEBUG)
    monkeypatch.setenv("FEEDERSAFE_LOG_LEVEL", "loud")
    with pytest.raises(InputError, match="FEEDERSAFE_LOG_LEVEL should be one of"):
        configure_logs("broker")
