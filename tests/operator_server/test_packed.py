from dataclasses import replace

import numpy as np
import pytest

from feedersafe.server.messages import MessageError
from operator_server.packed import Packing, is_packed
from simulator.scenario import load_scenario
from simulator.setup.case import Case


def test_a_packed_measurement_comes_back_exactly_or_is_refused():
    case = Case.prepare(load_scenario(minutes=1, as_is=True))
    cooling_kw = case.population.electric_kw * case.start.on
    site = case.sites[0]
    sent = site.network.copy().solve(site.loads.kva(cooling_kw, case.population.baseload_kw))
    points = site.limits.points
    packing = Packing(site.feeder, points)
    payload = packing.pack(77, sent)
    assert is_packed(payload) and not is_packed(b"\n {}")
    tick, got = packing.unpack(payload)
    assert tick == 77
    for name, values in vars(sent).items():
        np.testing.assert_array_equal(getattr(got, name), values)
    foreign = Packing(site.feeder, replace(points, names=points.names[::-1])).pack(77, sent)
    impossible = packing.pack(77, replace(sent, values=sent.values * np.nan))
    for bad in (payload[:-1], b"\x02" + payload[1:], foreign, impossible):
        with pytest.raises(MessageError):
            packing.unpack(bad)
