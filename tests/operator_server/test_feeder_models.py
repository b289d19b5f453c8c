"""The operator's server on a model with load shapes, PV and limits of its own."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from feedersafe.errors import InputError
from feedersafe.inputs.settings import load_settings
from feedersafe.powerflow.meter_loads import MeterLoads
from feedersafe.server.clock import WallClock
from operator_server.feeder_model import feeder_model
from operator_server.settings import OperatorSettings, read_inputs
from tests.feedersafe.feeder.conftest import in_process  # noqa: F401
from tests.feedersafe.feeder.models import STREET, save

pytestmark = pytest.mark.usefixtures("in_process")


def territory(folder, **settings):
    settings |= {
        "name": "street",
        "credentials": folder / "login.toml",
        "feeder": save(folder, STREET),
        "devices": save(folder, "device,meter\na,no1\nb,no2\n", "devices.csv"),
        "contract": {"ramp_kw": 1, "min_kw": 0.2, "max_kw": 0.6},
    }
    return read_inputs(load_settings(OperatorSettings, None, settings)).territory


def test_it_takes_the_feeders_limits_and_asks_for_a_zone(tmp_path):
    told = territory(tmp_path)
    assert (told.min_voltage_pu, told.max_voltage_pu, told.time_at(5)) == (0.9, 1.1, None)
    assert any("Set timezone" in note for note in told.feeder.notes)


def test_its_model_has_the_transformer_limit_that_is_set(tmp_path):
    limits = feeder_model(territory(tmp_path, transformer_limit=1.4)).limits
    assert limits.high[limits.points.transformers].tolist() == [1.4]


def test_with_a_zone_it_follows_the_feeders_clock_and_fits_its_homes(tmp_path):
    told = territory(tmp_path, timezone="Asia/Kolkata", fit_homes=True)
    now = told.time_at(WallClock(2.0).now())
    assert now.utcoffset().total_seconds() == 5.5 * 3600
    assert abs(now - datetime.now(ZoneInfo("UTC"))).total_seconds() < 60
    loads = MeterLoads(told.feeder, told.device_meters, 0.97, 0.95)
    day_kw = [
        loads.at(datetime(2020, 7, 16, hour)).kva(np.full(2, 0.2), told.baseload_kw).real
        for hour in range(24)
    ]
    assert np.mean(day_kw, axis=0) == pytest.approx(0.65, rel=0.01)


def test_a_zone_that_does_not_exist_is_refused(tmp_path):
    with pytest.raises(InputError, match="timezone"):
        territory(tmp_path, timezone="Europe/Atlantis")
