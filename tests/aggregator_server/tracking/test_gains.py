import pytest

from aggregator_server.tracking.gains import Gains, GainTable, Level, Lookup, shipped_gains
from aggregator_server.tracking.trackers import make_tracker
from feedersafe.errors import InputError
from feedersafe.fleet.summary import Summary
from feedersafe.inputs.settings import load_settings
from tests.aggregator_server.fleets import FACTS

TABLE = GainTable(
    no_comm=Gains(pi_gain=9, pi_integral_s=100, aggregate_gain=1),
    comm=tuple(
        Level(blocked_pct=pct, pi_gain=gain, pi_integral_s=100, aggregate_gain=1)
        for pct, gain in ((10, 2), (20, 3), (40, 5))
    ),
)


@pytest.mark.parametrize(("blocked", "gain"), [(0, 2), (20, 2), (30, 2.5), (70, 4.5), (200, 5)])
def test_gain_is_looked_up_by_the_share_blocked(blocked, gain):
    assert Lookup(TABLE, "pi_gain", 200)(Summary(blocked)) == pytest.approx(gain)


def test_without_communication_one_gain_serves():
    assert Lookup(TABLE, "pi_gain", 200)(None) == 9


def test_saved_gains_read_back(tmp_path):
    TABLE.save(tmp_path / "gains.toml")
    assert load_settings(GainTable, tmp_path / "gains.toml") == TABLE


def test_shipped_gains_cover_every_level_and_were_tuned_apart_from_the_test_day():
    assert [level.blocked_pct for level in shipped_gains().comm] == [0, 10, 20, 30, 40]
    assert "from 2020-07-17" in shipped_gains().source


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version = 1", "format_version = 7", "newer"),
        ("pi_gain = 9.0", "pi_gain = -1", "greater than 0"),
        ("pi_gain = 9.0", "pi_gian = 9", "did you mean pi_gain"),
        ("blocked_pct = 20.0", "blocked_pct = 5", "higher blocked_pct"),
    ],
)
def test_wrong_file_is_refused_with_the_cause(tmp_path, old, new, message):
    path = tmp_path / "gains.toml"
    TABLE.save(path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"gains\.toml.*{message}"):
        make_tracker("pi", FACTS, gains=path)
