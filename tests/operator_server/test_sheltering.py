import numpy as np

from device import wire
from simulator.engine.simulation import make_controllers, make_loop
from simulator.scenario import load_scenario
from simulator.setup.case import Case


def test_a_home_on_a_transformer_with_nothing_to_spare_stays_in_its_own_deadband(monkeypatch):
    event, world = {"start_min": 1, "minutes": 20, "reduction_kw": 1e5}, {"event_allowance_c": 2}
    case = Case.prepare(load_scenario(event=event, minutes=21, world=world))
    controller = make_controllers(case)[0]
    # As if every other home had a transformer of 6 kVA to itself, loaded to 90 %.
    small = np.arange(len(case.population)) % 2 == 0
    controller._per_kw = np.where(small, 1 / 6, 1 / 100)
    loaded = np.full_like(controller.hourly_record, 0.9)
    monkeypatch.setattr(type(controller), "hourly_record", loaded)
    loop = make_loop(case, [controller])
    for _ in range(len(case.timeline)):
        loop.step()
    beyond_c = loop.plant.houses.temperature_c - case.population.high_c
    assert np.quantile(beyond_c[small], 0.95) < 0.05
    assert np.quantile(beyond_c[~small], 0.95) > 0.3
    assert np.mean(loop.operators[0].decision.hold[small] == wire.BLOCKED) > 0.95
