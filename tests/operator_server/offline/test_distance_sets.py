import numpy as np
import pytest

from feedersafe.feeder.model import Branch, Feeder, Meter
from feedersafe.feeder.topology import Topology
from feedersafe.powerflow.measurement import Points
from operator_server.offline.distance_sets import DistanceOrder

# source - a - b - c, with a long lateral from a. Each has a home on phase A, and c one on B too.
LINES = (("source", "a", 100), ("a", "b", 100), ("b", "c", 100), ("a", "lateral", 900))
HOMES = (("a", 1), ("b", 1), ("c", 1), ("lateral", 1), ("c", 2))
NAMES = tuple(f"{bus}.{node}" for bus, node in HOMES)


@pytest.mark.parametrize(
    ("point", "expected"),
    [
        ("b.1", ["c.1", "b.1", "lateral.1", "a.1", "c.2"]),
        ("c.1", ["c.1", "b.1", "lateral.1", "a.1", "c.2"]),
        ("lateral.1", ["lateral.1", "c.1", "b.1", "a.1", "c.2"]),
        ("trunk.A", ["lateral.1", "c.1", "b.1", "a.1", "c.2"]),
        ("trunk.B", ["c.2", "lateral.1", "c.1", "b.1", "a.1"]),
    ],
)
def test_devices_go_from_the_farthest_downstream_towards_the_substation(point, expected):
    meters = tuple(Meter(f"{bus}.{node}", bus, (node,), 120, 1, 1) for bus, node in HOMES)
    lines = tuple(Branch(end, "line", (), start, end, "ABC", m) for start, end, m in LINES)
    points = Points(
        (*NAMES, "trunk.A", "trunk.B"),
        slice(0, 5),
        slice(5, 7),
        slice(7, 7),
        np.array([-1] * 5 + [0, 0]),
        ("",) * 5 + ("A", "B"),
    )
    device_meters = np.array([4, 3, 2, 1, 0])
    order = DistanceOrder(Topology(Feeder("f", (), "source", meters, lines)), points, device_meters)
    assert [NAMES[device_meters[d]] for d in order(points.names.index(point))] == expected
