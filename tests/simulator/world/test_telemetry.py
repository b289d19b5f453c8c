from collections import Counter

import numpy as np
import pytest

from simulator.scenario import load_scenario
from simulator.setup.case import Case
from simulator.setup.timeline import FIRST_TICK
from simulator.world.plant import Plant
from simulator.world.telemetry import UtilityTelemetry


def test_an_operator_gets_late_scada_a_few_voltages_and_later_intervals():
    case = Case.prepare(load_scenario(profile="utility", minutes=1, world={"loss": 0}))
    telemetry, true = UtilityTelemetry(case, 0, np.arange(6)), Plant(case).metered(0)
    sent = [(FIRST_TICK + step, m) for step in range(1400) for m in telemetry.messages(step, *true)]
    scada = [(tick - m.tick, m) for tick, m in sent if m.taps]
    assert 695 < len(scada) <= 700
    assert {late for late, _ in scada} == {2, 3}
    errors = np.array([m.power_kw["head.B"] for _, m in scada]) / true[1]().kva.real[1] - 1
    assert 0.004 < abs(errors).max() <= 0.005
    watched = [m for _, m in sent if m.voltage_pu and not m.interval_s]
    assert (len(watched), len(watched[0].voltage_pu)) == (47, 6)
    first = [(tick - m.tick, m) for tick, m in sent if m.interval_s and m.tick == FIRST_TICK + 450]
    assert 150 <= min(late for late, _ in first) < max(late for late, _ in first) <= 900
    energy_kwh = Counter()
    for _, message in first:
        energy_kwh.update(message.energy_kwh)
    meters = case.sites[0].feeder.meters
    assert 0.95 * len(meters) < len(energy_kwh) < len(meters)
    assert energy_kwh[meters[0].name] == pytest.approx(true[2][0] / 4, abs=0.001)
