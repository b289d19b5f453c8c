"""`device flash`, through real mpremote, to real MicroPython on a pty."""

import itertools
import json
import os
import subprocess
import time

import pytest

from feedersafe.errors import InputError, RunError
from feedersafe.firmware import flashing, on_board
from feedersafe.firmware.bytecode import LOADER, Bytecode, compile_firmware, loader
from feedersafe.firmware.flashing import flash
from tests.feedersafe.firmware.bench import (
    ERASED,
    HERE,
    MICROPYPATH,
    SETTINGS,
    Board,
    files_on,
    put,
)

NEW_SETTINGS = {**SETTINGS, "name": "bob"}


def cut_at(board, text):
    board.cable = lambda data: None if text in board.received else data


def outside_the_stage(chip):
    return {
        path: data
        for path, data in files_on(chip).items()
        if on_board.STAGE not in path and path != "date.json"
    }


def test_command_makes_a_thermostat_of_a_board_with_only_micropython(micropython, cli, tmp_path):
    chip, settings = tmp_path / "flash", tmp_path / "settings.json"
    chip.write_bytes(ERASED)
    settings.write_text(json.dumps(SETTINGS), encoding="utf-16")
    with Board(micropython, chip):
        pass
    put(chip, "main.py", b"print('mine')")
    with Board(micropython, chip) as board:
        assert board.running is None
        done = cli("device", "flash", "--port", board.port, "--settings", tmp_path)
        assert done.returncode == 0, done.stderr
        assert "main.py.old" in done.stderr
        board.until("reset")
    files = files_on(chip)
    assert json.loads(files.pop("settings.json")) == SETTINGS
    assert json.loads(files.pop("date.json"))["unix_s"] == pytest.approx(time.time(), abs=90_000)
    assert files == {
        **{f"a/{path}": content for path, content in compile_firmware().files.items()},
        "main.py": LOADER.read_bytes(),
        "main.py.old": b"print('mine')",
        "slot": b"a",
    }
    with Board(micropython, chip) as board:
        assert board.running == "a/device"


def test_a_water_heater_stays_one_when_it_is_flashed_with_no_settings(micropython, chip):
    heater = {"format_version": 1, "name": "tank", "feeder": "f", "kind": "water_heater"}
    for settings in (heater, None):
        with Board(micropython, chip) as board:
            assert flash(board.port, settings).notes == ()
        assert files_on(chip)["main.py"] == loader(water_heater=True) != LOADER.read_bytes()


def test_pulled_cable_leaves_the_old_version_and_a_later_update_works(micropython, chip):
    put(chip, "occupant.json", b'{"setpoint_c": 22}')
    with Board(micropython, chip):
        pass
    before = outside_the_stage(chip)
    for moment in (b"def install", b"app.mpy','wb')", b'"bob"'):
        with Board(micropython, chip) as board:
            assert board.running == "a/device"
            cut_at(board, moment)
            with pytest.raises(RunError, match=r"cut short|does not answer"):
                flash(board.port, NEW_SETTINGS)
        assert outside_the_stage(chip) == before
    with Board(micropython, chip) as board:
        assert board.running == "a/device"
        assert flash(board.port) == flashing.Flashed("b", ())
        assert board.until("watchdog") == "watchdog 600000"
    assert files_on(chip).items() >= (before | {"slot": b"b"}).items()
    assert not any(on_board.STAGE in path for path in files_on(chip))
    with Board(micropython, chip) as board:
        assert board.running == "b/device"


def test_power_cut_at_any_write_of_the_switch_leaves_a_version_that_starts(micropython, chip):
    with Board(micropython, chip) as board:
        cut_at(board, b"\x05A\x01install()")
        with pytest.raises(RunError, match="cut short"):
            flash(board.port, NEW_SETTINGS)
    done = subprocess.run(
        [micropython, "-X", "heapsize=16M", HERE / "power_cuts.py", chip, on_board.__file__],
        env={**os.environ, "MICROPYPATH": MICROPYPATH},
        capture_output=True,
        text=True,
        check=True,
    )
    starts = [line for line in done.stdout.splitlines() if line.startswith("started")]
    assert len(starts) > 10
    assert [start for start, _ in itertools.groupby(starts)] == [
        "started a/device ann",
        "started a/device bob",
        "started b/device bob",
    ]


def test_file_damaged_on_the_line_is_caught_and_the_board_restarted(micropython, chip):
    with Board(micropython, chip) as board:
        board.cable = lambda data: data.replace(b"bob", b"bog")
        with pytest.raises(RunError, match=r"keeps what it had: settings\.json was damaged"):
            flash(board.port, NEW_SETTINGS)
        board.until("reset")
    assert not any(on_board.STAGE in path for path in files_on(chip))
    assert files_on(chip)["slot"] == b"a"
    assert json.loads(files_on(chip)["settings.json"]) == SETTINGS


def test_version_that_does_not_import_is_never_switched_to(micropython, chip, monkeypatch):
    files = {"device/__init__.mpy": compile_firmware().files["device/__init__.mpy"]}
    monkeypatch.setattr(flashing, "compile_firmware", lambda: Bytecode(files))
    with Board(micropython, chip) as board, pytest.raises(RunError, match="no module named"):
        flash(board.port)
    assert files_on(chip)["slot"] == b"a"


def test_update_spares_the_slot_that_a_damaged_board_fell_back_on(micropython, chip):
    put(chip, "slot", b"b")
    with Board(micropython, chip) as board:
        assert board.running == "a/device"
        assert flash(board.port).slot == "b"


def test_settings_that_the_new_version_refuses_stop_the_update(micropython, chip):
    put(chip, "settings.json", json.dumps({**SETTINGS, "pins": {"relay": 12}}).encode())
    with Board(micropython, chip) as board, pytest.raises(RunError, match="is a strapping pin"):
        flash(board.port)


@pytest.mark.parametrize(
    ("board_is", "message"),
    [
        ({"MPY": "7"}, "loads bytecode version 7"),
        ({"CHIP": "ESP32-S3"}, "pins.relay is 26"),
        ({"CHIP": "ESP32-C3FH4"}, "an esp32c3 cannot"),
    ],
)
def test_unsuitable_board_is_refused_before_any_copying(micropython, chip, board_is, message):
    with Board(micropython, chip, **board_is) as board:
        with pytest.raises(InputError, match=message):
            flash(board.port, SETTINGS)
        board.until("reset")
        assert b".mpy" not in board.received


def test_silent_board_is_given_up_on(micropython, chip, monkeypatch):
    monkeypatch.setattr(flashing, "_GREETING_S", 0.3)
    with Board(micropython, chip) as board:
        board.cable = lambda data: b""
        with pytest.raises(RunError, match="MicroPython does not answer"):
            flash(board.port)


def test_path_that_is_no_serial_port_is_refused(tmp_path):
    with pytest.raises(InputError, match="is not a serial port"):
        flash(str(tmp_path / "ttyUSB0"))
