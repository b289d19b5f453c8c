"""Every command that takes a list of devices passes over a column of remarks, and says so."""

import re

import pytest
from typer.testing import CliRunner

from feedersafe.errors import InputError
from feedersafe.feeder import read_feeder
from feedersafe_cli.main import app


def run(command):
    return CliRunner().invoke(app, command, catch_exceptions=False)


@pytest.fixture
def devices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "d.csv").write_text("device,meter,address,remarks\nann,meter_1_1_1,1 Elm St,dog\n")
    return tmp_path / "d.csv"


def test_feeder_keeps_the_note_for_the_simulator_and_the_operator(devices):
    feeder = read_feeder("builtin", devices=devices)
    assert [device.name for device in feeder.devices] == ["ann"]
    assert f"{devices}:1: columns that are not used: 'address', 'remarks'" in feeder.notes


def test_broker_and_provisioning_print_the_note_and_refuse_a_slip(devices):
    provision = "device provision --deployment site --replace --devices d.csv"
    for command in ("broker init site --host broker.example --devices d.csv", provision):
        assert re.search("not used: .*'address', 'remarks'", run(command).stderr)
    devices.write_text("device,feedr\nbob,main\n")
    for command in ("broker add site --devices d.csv", provision):
        with pytest.raises(InputError, match="did you mean 'feeder'"):
            run(command)
