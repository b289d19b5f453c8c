from dataclasses import replace

import numpy as np
import pytest

from feedersafe.powerflow import Network
from simulator.scenario import load_scenario
from simulator.setup.case import Case
from simulator.setup.feeder_changes import apply_changes
from tests.feedersafe.powerflow.feeders import planning, small_feeder

FEEDER = small_feeder()
LOAD = planning(FEEDER)


def with_first(kva):
    return np.array([kva, *LOAD[1:]])


def changed(feeder, average=LOAD, peak=LOAD, engine="fast"):
    return apply_changes(feeder, np.array([0.95 * average, 1.05 * average] * 3), peak, engine)


def rating(feeder, name):
    return next(branch.rating for branch in feeder.branches if branch.name == name)


def voltages(feeder, load):
    network = Network(feeder)
    return network.settle(load).values[network.points.meters]


def test_sound_feeder_is_left_alone():
    assert changed(FEEDER) == (FEEDER, [])


@pytest.mark.parametrize("engine", ["fast", "opendss"])
def test_overloaded_transformer_gets_a_standard_size_and_its_impedance(engine):
    load = with_first(33)
    feeder, changes = changed(FEEDER, load, engine=engine)
    assert rating(feeder, "t1a") == 50
    assert feeder.impedance_scale == {"Transformer.t1a": 0.5}
    assert len(changes) == 1
    assert changes[0].startswith("Transformer t1a goes from 25 to 50 kVA")
    assert voltages(feeder, load)[0] > voltages(FEEDER, load)[0] + 0.005


def test_transformer_planned_to_be_overloaded_keeps_its_size():
    meters = (replace(FEEDER.meters[0], planning_kva=35), *FEEDER.meters[1:])
    assert changed(replace(FEEDER, meters=meters), with_first(30))[1] == []


def test_substation_and_primary_lines_are_never_upsized():
    weak = tuple(replace(b, rating=10) if b.name in ("sub", "l1") else b for b in FEEDER.branches)
    assert changed(replace(FEEDER, branches=weak), 1.2 * LOAD, 1.5 * LOAD)[1] == []


def test_triplex_line_is_upsized_for_its_peak():
    feeder, changes = changed(FEEDER, peak=with_first(40))
    assert rating(feeder, "s1a") == 210
    assert [change.split(" goes")[0] for change in changes] == ["Triplex line s1a"]


def test_peak_beyond_the_feeders_strength_still_sizes_the_triplex_lines():
    assert rating(changed(FEEDER, peak=25 * LOAD)[0], "s1a") > 25 * abs(LOAD[0]) / 0.24


def test_capacitor_range_moves_only_as_far_as_the_voltages_need():
    bank = replace(FEEDER.capacitors[1], control="voltage", low=6700, high=7100, delay_s=20)
    feeder = replace(
        small_feeder("edit Vsource.source pu=1.008"), regulators=(), capacitors=(bank,)
    )
    assert voltages(feeder, LOAD).min() < 0.95
    shifted, changes = changed(feeder)
    assert voltages(shifted, LOAD).min() > 0.95
    assert all(6700 < each.low < 7000 for each in shifted.capacitors)
    assert all(each.high - each.low == pytest.approx(400) for each in shifted.capacitors)
    assert "range moves by +" in changes[-1]


def test_bank_becomes_phases_that_sense_apart_and_add_up_to_it():
    bank = replace(FEEDER.capacitors[1], control="voltage", low=6000, high=8000, closed=True)
    whole = replace(FEEDER, capacitors=(bank,))
    apart, changes = changed(whole)
    assert [(each.name, each.node) for each in apart.capacitors] == [
        ("bank.A", 1),
        ("bank.B", 2),
        ("bank.C", 3),
    ]
    assert changes == ["Capacitor bank now switches each phase by its own voltage."]
    assert Network(apart).solve(LOAD).values == pytest.approx(Network(whole).solve(LOAD).values)


def test_banks_that_would_hunt_stay_whole(data):
    path = data / "feeders/opendss/epri_j1/Master_withPV.dss"
    (site,) = Case.prepare(load_scenario(feeder=path, minutes=1)).sites
    assert len(site.feeder.capacitors) == 5
    assert not any("each phase" in change for change in site.changes)
