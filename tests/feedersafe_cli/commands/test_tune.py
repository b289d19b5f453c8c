from aggregator_server.tracking.gains import GainTable
from aggregator_server.tracking.trackers import read_transitions
from feedersafe.inputs.settings import load_settings


def test_tune_saves_gains_for_every_level(cli, tmp_path):
    done = cli("tune", "--minutes", 1, "--trials", 1, "--workers", 1, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    gains = load_settings(GainTable, tmp_path / "gains.toml")
    assert [level.blocked_pct for level in gains.comm] == [0, 10, 20, 30, 40]
    assert "synthetic" in gains.source
    assert "no comm." in done.stdout


def test_malformed_hold_out_is_refused(cli):
    done = cli("tune", "--hold-out", "yesterday")
    assert done.returncode == 2
    assert "--hold-out yesterday: expected" in done.stderr


def test_identify_saves_a_model_and_says_what_it_left_out(cli, tmp_path):
    outdoor = ("--outdoor", 31, "--outdoor", 5)
    done = cli("identify", "--minutes", 10, *outdoor, "--set", "intervals=3", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    saved = read_transitions(tmp_path / "transitions.toml", 3, 120)
    assert [one.outdoor_c for one in saved.identified] == [31]
    assert "left out 5 °C" in done.stderr
