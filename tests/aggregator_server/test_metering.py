import numpy as np
import pytest

from aggregator_server.metering import FleetMeter


def total_kw(meter, now, *readings):
    devices, ticks, power_w = np.array(readings, np.int64).reshape(-1, 3).T
    return meter.total_kw(now, devices, ticks, power_w, 0 * power_w)


def test_silent_device_counts_at_its_last_reading():
    meter = FleetMeter(3)
    assert total_kw(meter, 5, (0, 5, 4000), (2, 5, 5500)) == 9.5
    assert total_kw(meter, 6) == 9.5
    assert total_kw(meter, 7, (0, 7, 0)) == 5.5


def test_newest_reading_wins_in_any_order():
    meter = FleetMeter(1)
    assert total_kw(meter, 9, (0, 9, 4000), (0, 8, 0)) == 4
    assert total_kw(meter, 10, (0, 7, 0), (0, 9, 0)) == 4


def test_reading_from_the_future_is_ignored():
    assert total_kw(FleetMeter(1), 9, (0, 9, 4000), (0, 5000, 9000)) == 4


def test_readings_count_again_after_the_clock_jumps_back():
    meter = FleetMeter(1)
    total_kw(meter, 900, (0, 900, 4000))
    assert total_kw(meter, 10, (0, 10, 0)) == 0


def test_devices_can_join():
    meter = FleetMeter(1)
    total_kw(meter, 1, (0, 1, 4000))
    meter.grow(2)
    assert total_kw(meter, 2, (2, 2, 3000)) == 7


def test_units_without_a_meter_draw_as_much_per_nameplate_as_those_with_one():
    meter, devices = FleetMeter(100), np.arange(100)
    measured_w = np.where(devices < 10, 6000, 0)
    total = meter.total_kw(1, devices, 0 * devices + 1, 0 * devices + 5000, measured_w)
    assert total == pytest.approx(600, rel=0.005)
    # What they showed stands once they have stopped.
    total = total_kw(meter, 2, *((device, 2, 0) for device in range(10)))
    assert total == pytest.approx(540, rel=0.005)
