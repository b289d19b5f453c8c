"""The layered tank: its own balance of energy, and against GridLAB-D's `waterheater`."""

from dataclasses import replace

import numpy as np
import pytest

from simulator.setup.homes.hot_water import Draws, generated_draws
from simulator.setup.homes.layered_tanks import TAP_C, WATER_KJ_PER_L_K, Tanks
from simulator.setup.homes.tanks import TankPlans

CLOSED = np.ones(1, bool)
L_PER_GALLON = 3.785
#: By the minute at which each begins: a flow in gallons a minute.
#: A shower and a sink, then a draw that empties the tank, and then hours to recover.
DEMAND = {0: 0, 5: 1.5, 15: 0, 70: 1, 73: 0, 100: 2, 130: 0}
FULL, MINUTES = 65, 250
# Its thermostats act half of their deadband either side of the setpoint.
MODEL = """clock {
  timezone UTC0; starttime '2020-07-16 00:00:00'; stoptime '2020-07-17 00:00:00';
}
module tape;
module residential { implicit_enduses NONE; }
object house {
  name home; cooling_system_type NONE; heating_system_type NONE;
  object waterheater {
    name tank; waterheater_model MULTILAYER; discrete_step_size 1; heat_mode ELECTRIC;
    location INSIDE; tank_volume 50; tank_height 4; tank_UA 4.17; heating_element_capacity 4.5;
    temperature 125; tank_setpoint 125; lower_tank_setpoint 125; upper_tank_setpoint 125;
    lower_tank_deadband 10; upper_tank_deadband 10; T_mixing_valve 160;
    inlet_water_temperature 55;
  };
}
object player { parent tank; property water_demand; file demand.csv; }
object recorder { parent tank; property actual_load; interval 60; file out.csv; }
"""


def celsius(fahrenheit):
    return (fahrenheit - 32) / 1.8


def one_tank(hot_l_by_minute):
    """GridLAB-D's tank, above. On day 136 the mains are at their yearly mean."""
    litres = np.zeros((2, 1440, 1))
    litres[1, : len(hot_l_by_minute), 0] = hot_l_by_minute
    own = {
        "litres": 50 * L_PER_GALLON,
        "element_kw": 4.5,
        "setting_c": celsius(130),
        "differential_c": 10 / 1.8,
        "loss_w_per_k": 2.2,
        "ambient_c": celsius(74),
        "mains_c": celsius(55),
    }
    plans = replace(TankPlans.draw(1, 0), **{name: np.full(1, v, float) for name, v in own.items()})
    return Tanks(plans, Draws(lambda day: litres), 136 * 86_400, settle_s=0)


def test_energy_and_outlet_temperature_agree_with_gridlabd(tmp_path):
    gridlabd = pytest.importorskip("gridlabd")

    def stamp(minute):
        return f"2020-07-16 {minute // 60:02}:{minute % 60:02}:00"

    (tmp_path / "tank.glm").write_text(MODEL)
    (tmp_path / "demand.csv").write_text("".join(f"{stamp(m)},{v}\n" for m, v in DEMAND.items()))
    engine = gridlabd.GridLabD()
    engine.set_working_directory(str(tmp_path))
    engine.load("tank.glm")
    theirs = []
    for minute in range(1, MINUTES + 1):
        engine.step_to(stamp(minute).replace(" ", "T"))
        names = "actual_load", "upper_tank_temperature"
        theirs.append([engine.get_property("tank", name)[1] for name in names])
    engine.exit_gld()
    their_kw, their_f = np.transpose(theirs)

    flows = np.repeat(list(DEMAND.values()), np.diff([*DEMAND, MINUTES]))
    tanks, ours = one_tank(L_PER_GALLON * flows), []
    for _ in range(MINUTES):
        tanks.advance(CLOSED, 60)
        ours.append([tanks.power_kw[0], tanks.outlet_c[0]])
    our_kw, our_c = np.transpose(ours)
    # The two start differently, so they are compared from when both are full after the shower.
    assert their_kw[FULL] == our_kw[FULL] == their_kw[-1] == our_kw[-1] == 0
    assert our_kw[FULL:].sum() == pytest.approx(their_kw[FULL:].sum(), rel=0.1)
    drawing = np.flatnonzero(flows[FULL:]) + FULL
    our_c, their_c = our_c[drawing], celsius(their_f[drawing])
    assert our_c == pytest.approx(their_c, abs=4.5)
    assert our_c.min() < TAP_C - 5
    assert abs(np.count_nonzero(our_c >= TAP_C) - np.count_nonzero(their_c >= TAP_C)) <= 2


def test_the_elements_energy_goes_to_the_draws_the_losses_and_the_store():
    tanks, kj_per_k = one_tank([0] * 5 + [8] * 20), 50 * L_PER_GALLON * WATER_KJ_PER_L_K
    balance_kj, first_c = 0.0, tanks.mean_c[0]
    for step in range(1800):
        drawn_l = 8 / 30 * (150 <= step < 750)
        balance_kj -= drawn_l * WATER_KJ_PER_L_K * (tanks.outlet_c[0] - tanks.mains_c[0])
        balance_kj -= 2 * 0.0022 * (tanks.mean_c[0] - celsius(74))
        tanks.advance(CLOSED)
        balance_kj += 2 * tanks.power_kw[0]
    assert balance_kj == pytest.approx(kj_per_k * (tanks.mean_c[0] - first_c), abs=5)


def test_tanks_stay_layered_and_under_their_settings_and_an_open_contactor_runs_them_cold():
    plans = TankPlans.draw(40, 1)
    tanks = Tanks(plans, generated_draws(plans.occupants, 1), 0, settle_s=0)
    cut_off = tanks.copy()
    for _ in range(96):
        tanks.advance(np.ones(40, bool), 900)
        cut_off.advance(np.zeros(40, bool), 900)
        assert (np.diff(tanks.layers_c) >= 0).all()
        # A thermostat acts once in each step, in which the upper element adds up to 1 °C.
        assert (tanks.outlet_c < plans.setting_c + 1).all()
        assert not cut_off.power_kw.any()
    assert tanks.tap_l.tolist() == cut_off.tap_l.tolist()
    assert tanks.cold_l.sum() < 0.05 * tanks.tap_l.sum() < 0.2 * cut_off.cold_l.sum()
