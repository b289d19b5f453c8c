import numpy as np
import pytest

from feedersafe.errors import InputError
from feedersafe.feeder import builtin_feeder, read_feeder
from feedersafe.powerflow import Network
from feedersafe.powerflow.limits import Limits


def broken(name, cooling_kw):
    """The kinds of limit broken when every house draws the same, before the controls react."""
    feeder = builtin_feeder(name)
    network, houses = Network(feeder, "opendss"), np.array([m.houses for m in feeder.meters])
    baseload_kva = 0.89 * (1 + 0.329j)
    network.settle(houses * (baseload_kva + 1.95 * (1 + 0.251j)))
    values = network.solve(houses * (baseload_kva + cooling_kw * (1 + 0.251j))).values
    limits = Limits.of(network.points)
    points = np.flatnonzero((values > limits.high) | (values < limits.low))
    return {limits.kind(point, values[point] > limits.high[point]) for point in points}


@pytest.mark.parametrize("name", ["builtin", "builtin-stressed"])
def test_a_builtin_feeder_is_repeatable_complete_and_clean_at_its_baseline(name):
    feeder = builtin_feeder(name)
    assert feeder == read_feeder(name)
    assert 290 <= feeder.houses <= 310
    assert feeder.regulators
    assert feeder.capacitors
    assert not feeder.notes
    assert not broken(name, 1.95)


def test_a_busy_fleet_overloads_a_line_and_pulls_voltages_down():
    assert broken("builtin", 3.2) == {"line", "undervoltage"}


def test_the_stressed_feeder_risks_over_voltage_and_its_transformers():
    assert broken("builtin-stressed", 1.0) == {"overvoltage"}
    assert broken("builtin-stressed", 2.6) == {"transformer"}


def test_an_unknown_name_is_refused():
    with pytest.raises(InputError, match="builtin or builtin-stressed"):
        builtin_feeder("other")
