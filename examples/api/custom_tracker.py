"""Plug in a tracker of your own, and compare it with the built-in one under the same operator."""

import numpy as np

import feedersafe


class WarmestFirst:
    """Starts the homes nearest the top of their range, and stops those nearest the bottom."""

    sees_devices = True

    def __init__(self, facts: feedersafe.FleetFacts) -> None:
        self.device_kw = facts.mean_power_kw

    def decide(self, observation: feedersafe.Observation) -> feedersafe.Commands:
        fleet = observation.fleet
        assert fleet is not None
        change_kw = observation.target_kw - observation.total_kw - fleet.internal_change_kw
        if observation.summary is not None:
            change_kw -= observation.summary.change_kw
        count = round(abs(change_kw) / self.device_kw)
        if change_kw > 0:
            free = np.flatnonzero(fleet.can_start & (fleet.hold & feedersafe.NO_ON == 0))
            room_c = (fleet.high_c - fleet.temperature_c)[free]
            return feedersafe.Commands(switch_on=free[np.argsort(room_c)[:count]])
        free = np.flatnonzero(fleet.can_stop & (fleet.hold & feedersafe.NO_OFF == 0))
        room_c = (fleet.temperature_c - fleet.low_c)[free]
        return feedersafe.Commands(switch_off=free[np.argsort(room_c)[:count]])


case = feedersafe.Case.prepare(feedersafe.load_scenario(minutes=5))
built_in = feedersafe.simulate(case)
own = feedersafe.simulate(case, tracker=WarmestFirst, uncontrolled=built_in.uncontrolled)
for name, run in (("Built-in", built_in), ("Warmest first", own)):
    print(f"{name}: RMS error {run.summary['rms_error_pct']:.3f} %")
