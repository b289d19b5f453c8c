import numpy as np
import pytest

from aggregator_server.tracking import bins
from feedersafe.errors import InputError
from simulator.scenario import load_scenario
from simulator.setup.case import Case
from simulator.tuning.identification import COLUMNS, identify_recorded, identify_simulated

# One cycle: 6 ticks warming through the range, then 4 cooling.
CYCLE = [(21.0 + 0.34 * tick, 0) for tick in range(6)] + [(23 - 0.6 * tick, 1) for tick in range(4)]


def rows(ticks, device="a", outdoor_c=30, first_s=0):
    return [
        f"{first_s + 2 * tick},{device},{CYCLE[tick % 10][0]:.2f},21,23,{CYCLE[tick % 10][1]},"
        f"{outdoor_c}"
        for tick in range(ticks)
    ]


def identify(tmp_path, lines):
    path = tmp_path / "history.csv"
    path.write_text("\n".join([",".join(COLUMNS), *lines]))
    return identify_recorded(path, intervals=1, lockout_s=4)


def test_recorded_cycle_gives_its_own_rates(tmp_path):
    transitions, notes = identify(tmp_path, rows(5001))
    expected = [
        [3 / 4, 0, 1 / 2, 0],
        [0, 1 / 2, 0, 1 / 2],
        [0, 1 / 2, 1 / 2, 0],
        [1 / 4, 0, 0, 1 / 2],
    ]
    assert transitions.at(30) == pytest.approx(np.array(expected), abs=0.005)
    assert notes == []


def test_heating_history_is_the_mirror_of_a_cooling_one(tmp_path):
    def identified(lines):
        (path := tmp_path / "history.csv").write_text("\n".join(lines))
        return identify_recorded(path, intervals=3, lockout_s=4)[0].at(30)

    cells = (row.split(",") for row in rows(300))
    mirrored = [",".join([*row[:2], f"{44 - float(row[2]):.2f}", *row[3:], "yes"]) for row in cells]
    heated = identified([",".join([*COLUMNS, "heating"]), *mirrored])
    assert heated == pytest.approx(identified([",".join(COLUMNS), *rows(300)]))


def test_device_with_a_stray_row_is_noted(tmp_path):
    _, notes = identify(tmp_path, rows(300) + rows(1, "A"))
    assert "too few rows" in notes[0]


def test_history_may_have_split_times_and_fahrenheit(tmp_path):
    lines = ["Date,Hour,Minute,Second,device,Temperature (°F),low_c,high_c,on,outdoor_c"]
    for row in rows(300):
        time_s, device, celsius, rest = row.split(",", 3)
        minute, second = divmod(int(time_s), 60)
        lines.append(f"2020-07-16,13,{minute},{second},{device},{float(celsius) * 1.8 + 32},{rest}")
    (tmp_path / "log.csv").write_text("\n".join(lines), encoding="utf-8")
    found, _ = identify_recorded(tmp_path / "log.csv", intervals=1, lockout_s=4)
    assert found.at(30) == pytest.approx(identify(tmp_path, rows(300))[0].at(30))


def test_order_of_rows_does_not_matter(tmp_path):
    lines = rows(200) + rows(200, "b")
    assert identify(tmp_path, lines) == identify(tmp_path, lines[::-1])


def test_each_outdoor_temperature_with_enough_switches_gets_a_model(tmp_path):
    lines = rows(300) + rows(300, outdoor_c=36, first_s=9000) + rows(50, "b", outdoor_c=25)
    transitions, notes = identify(tmp_path, lines)
    assert [one.outdoor_c for one in transitions.identified] == [30, 36]
    assert "left out 25 °C" in notes[0]
    assert notes[1].endswith("last: 1")


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (rows(300)[::30], "no device has rows 2 s apart"),
        (rows(30), "record for longer"),
        (rows(3) + rows(1), r":5.*already has a row"),
        (["0,a,22,23,21,0,30"], r":2.*above low_c"),
        (["0,a,72,70,74,0,90"], r":2.*temperature_c"),
        ([], "history.csv"),
    ],
)
def test_history_that_cannot_serve_is_refused(tmp_path, lines, message):
    with pytest.raises(InputError, match=message):
        identify(tmp_path, lines)


def test_simulated_model_settles_at_the_fleets_own_duty():
    case = Case.prepare(load_scenario(minutes=40, as_is=True, intervals=3))
    transitions, _ = identify_simulated(case, [35, 30])
    for outdoor_c in (30, 35):
        duty = (case.population.mean_kw(outdoor_c) / case.population.electric_kw).mean()
        settled = bins.steady_state(transitions.at(outdoor_c))
        assert bins.running(3) @ settled == pytest.approx(duty, abs=0.02)
