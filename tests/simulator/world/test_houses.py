import sys
from dataclasses import replace

import numpy as np
import pytest

from feedersafe.errors import InputError
from feedersafe.feeder.model import Feeder, Meter
from feedersafe.ticks import TICKS_PER_HOUR
from simulator.engine.recorded_plant import RecordedPlant
from simulator.engine.simulation import simulate
from simulator.scenario import load_scenario
from simulator.setup.case import Case
from simulator.setup.device_setup import DeviceSetup
from simulator.setup.homes.gridlabd import GridlabdHouses
from simulator.setup.homes.two_mass import AIR, MASS
from simulator.setup.population import Cycles, draw_population
from simulator.world.houses import Houses
from simulator.world.thermostats import Thermostats


def fleet(count, **settings):
    scenario = load_scenario(**settings)
    feeder = Feeder("none", (), "bus", (Meter("m", "bus", (1, 2), 120.0, 0j, count),), ())
    return draw_population([feeder], scenario.homes, scenario.seed, scenario.conditions)


def left_alone(population, ticks):
    """Per tick: who is on, and the true power."""
    world = population.world
    start = Cycles(population, world.outdoor_c, 0).start()
    houses = Houses(population, start, world, 0)
    thermostats = Thermostats(DeviceSetup.of(population, start, world, world.outdoor_c, 0), 1000)
    on, power_kw = [], []
    for tick in range(1000, 1000 + ticks):
        thermostats.begin(tick, houses.read())
        on.append(thermostats.act().on.copy())
        power_kw.append(houses.electric_kw @ on[-1])
        houses.advance(on[-1], world.outdoor_c)
    return np.array(on), np.array(power_kw)


def median_cycles_per_hour(on):
    starts = [np.flatnonzero(house[1:] & ~house[:-1]) for house in on.T]
    return np.median([TICKS_PER_HOUR / np.diff(s).mean() if len(s) > 1 else 0 for s in starts])


@pytest.mark.parametrize("mode", ["cool", "heat"])
def test_utility_houses_cycle_at_a_real_pace_from_a_steady_start(mode):
    world = {"setpoint_changes_per_hour": 0}
    population = fleet(2000, profile="utility", houses={"mode": mode}, world=world)
    on, power_kw = left_alone(population, 3 * TICKS_PER_HOUR // 2)
    baseline_kw = population.mean_kw(population.world.outdoor_c).sum()
    assert 2.0 <= median_cycles_per_hour(on) <= 2.7
    assert power_kw.mean() == pytest.approx(baseline_kw, rel=0.01)
    # A start out of step would swing for a cycle or two. Chance alone gives 3 % at one moment.
    assert power_kw.reshape(18, -1).mean(axis=1) == pytest.approx(baseline_kw, rel=0.08)
    switches = np.count_nonzero(on[1:] != on[:-1], axis=1)
    assert switches[:30].mean() == pytest.approx(switches.mean(), rel=0.2)


def test_heating_is_cooling_in_a_mirror():
    cool = fleet(50, houses={"setpoint_c": 20}, world={"outdoor_c": 30})
    heat = fleet(50, houses={"setpoint_c": 20, "mode": "heat"}, world={"outdoor_c": 10})
    cooling, heating = (left_alone(each, 900)[0] for each in (cool, heat))
    assert (cooling[1:] != cooling[:-1]).sum() > 30
    assert np.array_equal(cooling, heating)


def test_power_follows_the_weather_and_is_off_the_nameplates():
    fleet_errors = []
    for seed in range(20):
        population = fleet(500, profile="utility", seed=seed)
        ratio = population.running_kw(35) / population.electric_kw
        assert population.running_kw(25) == pytest.approx(0.8 * population.running_kw(35))
        assert ratio.max() / ratio.min() == pytest.approx(1.2 / 0.8, rel=0.02)
        fleet_errors.append(ratio.mean() - 1)
    assert 0.07 < np.abs(fleet_errors).max() < 0.11


def test_a_tenth_of_the_units_meter_their_true_power_and_voltage():
    case = Case.prepare(load_scenario(profile="utility", minutes=1))
    plant = RecordedPlant(case)
    readings = plant.read()
    metered = readings.voltage_dv > 0
    assert metered.sum() == len(case.population) / 10
    true_w = 1000 * plant.houses.electric_kw * case.start.on
    assert readings.power_w == pytest.approx(true_w * metered, abs=0.5)
    true_dv = 2400 * plant.measurements[0].values[case.population.meter]
    assert readings.voltage_dv == pytest.approx(true_dv * metered, abs=0.5)


def test_other_load_and_occupants_are_the_same_whatever_the_relays_do():
    population = fleet(200, profile="utility", world={"setpoint_changes_per_hour": 5})
    start = Cycles(population, 32, 0).start()
    idle, busy = (Houses(population, start, population.world, 0) for _ in range(2))
    for _ in range(100):
        idle.advance(np.zeros(200, bool), 32)
        busy.advance(np.ones(200, bool), 32)
    assert np.array_equal(idle.baseload_kw, busy.baseload_kw)
    assert np.array_equal(idle.read().low_uc, busy.read().low_uc)
    assert (idle.temperature_c > busy.temperature_c).all()


def test_some_houses_taken_or_resized_behave_as_they_did():
    population, some = fleet(40, profile="utility"), np.array([7, 3, 30])
    changed = population.take(some).scaled(np.full(3, 0.5))
    assert changed.names == tuple(population.names[house] for house in some)
    assert changed.mean_kw(32) == pytest.approx(population.mean_kw(32)[some] / 2, rel=1e-3)


@pytest.mark.parametrize(("mode", "gains"), [("cool", 1), ("cool", 0), ("heat", 1)])
def test_gridlabd_houses_do_what_their_survey_foretells(mode, gains):
    pytest.importorskip("gridlabd")
    population = fleet(8, houses={"model": "gridlabd", "mode": mode, "indoor_gains": gains})
    assert population.two_mass.gains_kw.any() == bool(gains)
    outdoor_c, plans = population.world.outdoor_c + 1.5, population.two_mass.gridlabd
    start = Cycles(population, outdoor_c, 0).start()
    model = GridlabdHouses(plans, *start.settled[[AIR, MASS]], outdoor_c - 5, mode == "heat")
    stand_in = replace(population, two_mass=replace(population.two_mass, gridlabd=None))
    houses, on = Houses(stand_in, start, population.world, 0), np.arange(8) % 2 == 0
    model.step(on, outdoor_c)
    for _ in range(200):
        model.step(on, outdoor_c)
        houses.advance(on, outdoor_c)
    assert np.abs(model.air_c - start.temperature_c).min() > 0.2
    assert model.air_c == pytest.approx(houses.temperature_c, abs=0.02)
    assert model.read("hvac_load") == pytest.approx(houses.electric_kw * on, rel=1e-3)


def test_gridlabd_houses_track_in_closed_loop():
    pytest.importorskip("gridlabd")
    run = simulate(load_scenario(houses={"model": "gridlabd"}, minutes=4, safety="none"))
    idle_kw = run.uncontrolled.series("power_kw")
    assert np.std(run.power_kw - run.target_kw) < np.std(idle_kw - run.target_kw) / 3
    assert not np.array_equal(run.recording.initial_c, run.case.start.temperature_c)


def test_gridlabd_houses_say_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "gridlabd", None)
    with pytest.raises(InputError, match=r"pip install 'feedersafe\[gridlabd\]'"):
        fleet(1, houses={"model": "gridlabd"})
