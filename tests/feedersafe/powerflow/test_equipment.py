from collections import Counter

from feedersafe.feeder import read_feeder
from feedersafe.feeder.topology import Topology
from feedersafe.powerflow import Network
from feedersafe.powerflow.equipment import Inventory


def homes_by_equipment(feeder):
    points = Network(feeder).points
    inventory, homes = Inventory.of(feeder, points), Counter()
    for equipment, count in zip(inventory.equipment, inventory.homes, strict=True):
        homes[equipment] += count
    return points, inventory, homes


def test_each_element_counts_the_homes_that_it_supplies():
    feeder = read_feeder("builtin")
    points, inventory, homes = homes_by_equipment(feeder)
    assert homes["meter"] == homes["service transformer"] == feeder.houses
    tree = Topology(feeder)
    lines = [p for p, equipment in enumerate(inventory.equipment) if equipment == "primary line"]
    assert lines and homes["secondary line"]
    for point in lines:
        below = tree.meters_below(feeder.branches[points.branch[point]], points.phases[point])
        assert inventory.homes[point] == sum(feeder.meters[meter].houses for meter in below)


def test_a_substations_transformer_is_no_service_transformer(data):
    feeder = read_feeder(data / "feeders/gridlabd/R1-12.47-1.glm")
    _, inventory, homes = homes_by_equipment(feeder)
    assert homes["service transformer"] == feeder.houses
    assert inventory.is_service.sum() == inventory.equipment.count("service transformer") > 500
