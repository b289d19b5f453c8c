from datetime import datetime

import numpy as np
import pytest

from feedersafe.errors import InputError
from simulator.engine.recorded_plant import run_uncontrolled
from simulator.engine.simulation import simulate
from simulator.scenario import load_scenario
from simulator.setup.case import Case
from simulator.setup.party_inputs import territory
from simulator.setup.timeline import FIRST_TICK, LEAD_IN_TICKS
from tests.feedersafe.feeder.conftest import in_process  # noqa: F401
from tests.feedersafe.feeder.models import STREET, save

pytestmark = pytest.mark.usefixtures("in_process")


@pytest.fixture
def street(tmp_path):
    def prepare(**settings):
        return Case.prepare(load_scenario(feeder=save(tmp_path, STREET), **settings))

    return prepare


def mean_kva(case, step=0):
    population, loads = case.population, case.sites[0].loads.at(case.time_at(step))
    return loads.kva(population.mean_kw(case.conditions.outdoor_c), population.baseload_kw)


@pytest.mark.parametrize(
    "settings", [{}, {"enrolled": 0.4}, {"profile": "utility"}, {"houses": {"mode": "heat"}}]
)
def test_each_meters_mean_load_is_the_models(street, settings):
    case = street(fit_homes=True, minutes=1, **settings)
    planned = [meter.planning_kva for meter in case.sites[0].feeder.meters]
    assert mean_kva(case) == pytest.approx(planned, rel=0.005)
    assert case.scenario.as_is
    assert not any("--fit-homes" in note for note in case.notes)


def test_the_head_follows_the_loads_and_the_pv_through_the_run(street):
    case = street(fit_homes=True, start="2020-07-16T06:00", minutes=60)
    recording = run_uncontrolled(case)
    head_kw = recording.series("feeder_kw")
    # From 06:00 to 07:00 the homes go from half of 60 kW to 70 % of it, and PV from 0 to 20 kW.
    assert head_kw.mean() == pytest.approx(36 - 10, rel=0.05)
    other_kw = head_kw - recording.series("power_kw")
    assert other_kw[0] - other_kw[-1] == pytest.approx(20 - 12 / 2, abs=0.5)
    told = territory(case, case.sites[0])
    assert told.time_at(FIRST_TICK + LEAD_IN_TICKS) == datetime(2020, 7, 16, 6)


def test_load_shapes_can_be_switched_off(street):
    case = street(fit_homes=True, start="2020-07-16T06:00", load_shapes=False, minutes=1)
    assert mean_kva(case).real.sum() == pytest.approx(60, rel=0.005)


def test_a_run_far_from_the_models_load_says_so(street):
    assert any("where the model has 60 kW" in note for note in street(minutes=1).notes)
    assert not Case.prepare(load_scenario(minutes=1)).notes


def test_a_european_feeder_has_its_own_limits_unless_they_are_set(street):
    limits = street(minutes=1, max_voltage_pu=1.06).sites[0].limits
    assert (limits.low[0], limits.high[0]) == (0.9, 1.06)


def test_listed_sizes_are_kept(street, tmp_path):
    listed = save(tmp_path, "device,meter,electric_kw\na,no1,3\nb,no2,\n", "devices.csv")
    case = street(fit_homes=True, devices=listed, minutes=1)
    assert case.population.electric_kw[0] == 3
    assert case.population.electric_kw[1] < 3


def test_homes_that_are_not_enrolled_load_the_feeder_as_before_and_unseen():
    whole, part = (Case.prepare(load_scenario(minutes=20, enrolled=s)) for s in (1, 0.3))
    assert len(part.population) == 90
    assert set(part.population.names) < set(whole.population.names)
    assert part.sites[0].changes == whole.sites[0].changes
    assert sum(meter.unseen_homes for meter in part.sites[0].feeder.meters) == 210
    heads_kw = [run_uncontrolled(case).series("feeder_kw") for case in (whole, part)]
    assert np.abs(heads_kw[0] - heads_kw[1]).max() < 1


def test_part_of_two_feeders_is_controlled():
    scenario = load_scenario(feeder=["builtin", "builtin"], enrolled=0.5, minutes=3)
    summary = simulate(scenario).summary
    assert summary["houses"] == 300
    assert summary["rms_error_pct"] < 5


YARD = "\n".join(
    [
        "New Circuit.yard basekv=12.47",
        "New Transformer.pole phases=1 windings=3 buses=[sourcebus.1 lv.1.0 lv.0.2]"
        " kvs=[7.2 0.12 0.12] kvas=[100 100 100]",
        *(f"New Line.to{n} phases=2 bus1=lv.1.2 bus2=b{n}.1.2 length=0.01" for n in range(4)),
        *(
            f"New Load.{name} phases=1 bus1=b{bus}.1.2 kv=0.24 kw={kw} pf=0.95"
            for name, bus, kw in [
                ("elm", 0, 12),
                ("oak", 1, 4),
                ("oak_ev", 1, 7),
                ("ev_charger", 2, 11),
                ("shed", 3, 0.3),
            ]
        ),
    ]
)


@pytest.fixture
def yard(tmp_path):
    def prepare(**settings):
        return Case.prepare(load_scenario(feeder=save(tmp_path, YARD), minutes=1, **settings))

    return prepare


def houses(case):
    return [meter.houses for meter in case.sites[0].feeder.meters]


def test_a_plain_fit_says_what_it_made_of_chargers_and_units(yard):
    case = yard(fit_homes=True)
    assert houses(case) == [5, 4, 4, 1]
    assert any("(oak_ev, ev_charger) were made air-conditioned houses" in n for n in case.notes)
    median_kw = np.median(case.population.electric_kw)
    assert any(f"to {median_kw:.1f} kW" in note for note in case.notes)


@pytest.mark.parametrize("choice", [{"not_homes": ["*EV*", "shed"]}, {"only_homes": "???"}])
def test_loads_that_are_not_homes_keep_their_power(yard, choice):
    case = yard(fit_homes=True, **choice)
    assert houses(case) == [5, 1, 0, 0]
    assert mean_kva(case).real == pytest.approx([12, 11, 11, 0.3], rel=0.01)
    assert case.population.mean_kw(32)[-1] <= 4 / 2 + 0.01
    assert not any("another use" in note for note in case.notes)


@pytest.mark.parametrize(
    ("choice", "message"),
    [({"not_homes": "pool*"}, "no load or meter"), ({"not_homes": "*"}, "none of its loads")],
)
def test_patterns_that_choose_nothing_are_refused(yard, choice, message):
    with pytest.raises(InputError, match=message):
        yard(**choice)


def test_real_units_fit_the_model_and_leave_out_chargers(yard):
    case = yard(real_units=True)
    assert houses(case) == [3, 1, 0, 0]
    assert case.population.thermal_kw.min() >= 5.3
    assert mean_kva(case).real == pytest.approx([12, 11, 11, 0.3], rel=0.01)
    assert any("(oak_ev, ev_charger) are left as the model has them" in n for n in case.notes)
    assert houses(yard(real_units=True, only_homes="*"))[2] == 3


def test_real_units_are_the_same_in_any_weather(yard):
    hot, mild = (yard(real_units=True, design_c=35, world={"outdoor_c": c}) for c in (35, 28))
    assert np.array_equal(hot.population.electric_kw, mild.population.electric_kw)
    assert mean_kva(hot).real[0] == pytest.approx(12, rel=0.01)
    assert mean_kva(mild).real[0] < 10


def test_homes_at_meters_that_are_left_out_keep_plain_thermostats(yard):
    meters = yard(real_units=True, left_out="ELM").sites[0].feeder.meters
    assert [(meter.houses, meter.unseen_homes) for meter in meters[:2]] == [(0, 3), (1, 0)]
    with pytest.raises(InputError, match="'ash' is not a meter"):
        yard(left_out="ash")
