import numpy as np
import pytest

from aggregator_server.tracking import bins
from aggregator_server.tracking.reference_fleet import reference_transitions
from aggregator_server.tracking.trackers import make_tracker, read_transitions
from aggregator_server.tracking.transitions import Identified, Transitions
from feedersafe.errors import InputError
from tests.aggregator_server.fleets import FACTS


def saved(*outdoor_c):
    matrices = tuple(Identified.of(c, reference_transitions(c, 2, 120)) for c in outdoor_c)
    return Transitions(source='a "name"', intervals=2, lockout_s=120, identified=matrices)


def test_saved_model_reads_back_exactly(tmp_path):
    saved(28, 32).save(tmp_path / "a.toml")
    assert read_transitions(tmp_path / "a.toml", 2, 120) == saved(28, 32)


def test_between_two_temperatures_the_model_is_their_blend():
    cool, warm = (reference_transitions(c, 2, 120) for c in (28, 32))
    assert saved(28, 32).at(31) == pytest.approx(0.25 * cool + 0.75 * warm)


def test_model_of_one_temperature_still_follows_the_weather():
    models = [saved(32).at(c) for c in (28, 32, 36)]
    duties = [bins.running(2) @ bins.steady_state(model) for model in models]
    assert np.diff(duties).min() > 0.1
    assert np.sum(models, axis=1) == pytest.approx(1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version = 1", "format_version = 2", "newer"),
        ("[1, 1, 0.9", "[1, 1, 0.5", "from bin 1 sum to"),
        ("[1, 1, ", "[1, 9, ", "bins 1 to 8"),
        ("[1, 1, ", "[1, 1, -", "greater than or equal to 0"),
        ("outdoor_c = 28.0", "outdoor_c = 40", "higher outdoor_c"),
        ("lockout_s = 120.0", "lockout_s = 180", "lockout of 180 s"),
    ],
)
def test_wrong_file_is_refused_with_the_cause(tmp_path, old, new, message):
    path = tmp_path / "a.toml"
    saved(28, 32).save(path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"a\.toml.*{message}"):
        make_tracker("aggregate", FACTS, transitions=path, intervals=2)
