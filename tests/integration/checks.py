"""What must hold in a testbed whatever goes wrong."""

import asyncio
import os
import time
import urllib.error
import urllib.request

import numpy as np

from device import wire
from feedersafe.ticks import TICK_S
from operator_server.dispatch.client import dispatch

#: Set it to 2 to meet the faults at the true pace.
TEST_TICK_S = float(os.environ.get("FEEDERSAFE_TEST_TICK_S", "0.2"))
RESUME_S = 30
# The largest air conditioner draws 7.2 kW.
TRACKING_KW = 8.0
STEP_KW = 20.0


def assert_homes_are_safe(bed):
    """No home is out of range by more than one tick's drift, and no lockout was broken."""
    case, history = bed.fleet.case, bed.history
    houses = list(bed.fleet.thermostats.devices)
    population = case.population
    drift_c = (population.models.cooling_c * TICK_S / population.models.time_constant_s)[houses]
    temperature_c = np.array([moment.temperature_c[houses] for moment in history])
    assert (temperature_c >= population.low_c[houses] - drift_c).all()
    assert (temperature_c <= population.high_c[houses] + drift_c).all()
    causes = np.array([moment.outcome.cause for moment in history])
    for house in houses:
        ticks = causes[:, house].nonzero()[0]
        outside = causes[ticks[1:], house] != wire.THERMOSTAT
        assert (np.diff(ticks)[outside] * TICK_S >= case.conditions.lockout_s).all()
    bed.check_parts()


def assert_tracking_resumes(bed, timeout_s=RESUME_S, tolerance_kw=TRACKING_KW, step_kw=STEP_KW):
    """Ask for a power that the fleet is not at, and see the aggregator take it there."""
    began, first = time.monotonic(), bed.now.tick + 1
    baseline_kw = bed.fleet.case.timeline.baseline_kw[0]
    power_kw = bed.now.power_kw
    target_kw = power_kw - step_kw if power_kw > baseline_kw else power_kw + step_kw
    bed.fleet.signal = float((1 - target_kw / baseline_kw) / bed.fleet.case.scenario.amplitude)

    def tracking():
        since = [moment for moment in bed.history if moment.tick >= first]
        near = [abs(moment.power_kw - target_kw) < tolerance_kw for moment in since[-2:]]
        return near == [True] * 2 and any(wire.AGGREGATOR in m.outcome.cause for m in since)

    bed.wait_until(tracking, "tracking to resume", timeout_s)
    print(f"tracking resumed after {time.monotonic() - began:.1f} s")
    assert_homes_are_safe(bed)


def leased(bed):
    return int(np.count_nonzero(~bed.now.outcome.unleased[list(bed.fleet.thermostats.devices)]))


def all_leased(bed):
    return leased(bed) == len(bed.fleet.thermostats.devices)


def counter(bed, server, name):
    return bed.state(server).get("counters", {}).get(name, 0)


def command(bed, action, *devices, reason="", timeout_s=120):
    """As the dispatcher `dee`, whom the test has added."""
    login = bed.deployment.credentials_file("dispatcher@f1@dee")
    return asyncio.run(dispatch(login, action, devices, reason, timeout_s))


def get(bed, name, route):
    try:
        with urllib.request.urlopen(bed.url(name) + route, timeout=30) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def has_problem(bed, server, problem):
    return problem in bed.state(server).get("problems", ())


def assert_aggregator_moves_nothing(bed):
    """Though the signal asks it to."""
    before, first = bed.fleet.signal or 0.0, bed.now.tick + 1
    bed.fleet.signal = before - 0.5 if before > 0 else before + 0.5
    bed.wait_ticks(5)
    assert not any(wire.AGGREGATOR in m.outcome.cause for m in bed.history if m.tick >= first)
