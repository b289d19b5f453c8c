"""The physical side of a run: houses on feeders. The thermostats come from elsewhere."""

from collections.abc import Iterable

import numpy as np

from feedersafe.arrays import Bools, Complexes, Floats, Ints
from feedersafe.powerflow import Measurement
from feedersafe.progress import Progress, silent
from feedersafe.thermal import TICK_S
from operator_server.controller import Alarm
from simulator.case import Case
from simulator.houses import Houses
from simulator.recording import Recording
from simulator.thermostats import Outcome, Readings, Thermostats
from simulator.timeline import FIRST_TICK, LEAD_IN_TICKS


class Plant:
    """For each step of the case's timeline: `begin`, let the thermostats act, then `finish`."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.recording = Recording(case)
        self.houses = Houses(case.population, case.start, case.conditions, case.scenario.seed)
        self.step = 0
        self._networks = [site.network.copy() for site in case.sites]
        self._baseload_kw: Floats | None = None
        self._other_kva: list[Complexes] = []
        self._counts_bins = case.scenario.tracker == "aggregate"
        self._switched_step = -1 - case.start.since_ticks
        self._on = case.start.on
        #: Each feeder as it stands before this step's switches.
        self.measurements = self._solve(case.start.on)

    def begin(self) -> Readings:
        readings = self.houses.read()
        if self._counts_bins:
            self.note("bin_true", self._warmest_unlocked_off(readings))
        return readings

    def note(self, name: str, value: float) -> None:
        """Keep one more figure for this step."""
        self.recording.note(self.step - LEAD_IN_TICKS, name, value)

    def note_operator(
        self, feeder: int, devices: Ints, reasons: Ints, alarms: Iterable[Alarm]
    ) -> None:
        self.recording.note_operator(self.step - LEAD_IN_TICKS, feeder, devices, reasons, alarms)

    def finish(self, outcome: Outcome) -> None:
        self.measurements = self._solve(outcome.on)
        values = [measurement.values for measurement in self.measurements]
        self.recording.add(self.step - LEAD_IN_TICKS, self.houses.temperature_c, outcome, values)
        self.houses.advance(outcome.on, self.case.timeline.outdoor_c[self.step])
        if self._counts_bins:
            self._switched_step[outcome.on != self._on] = self.step
            self._on = outcome.on.copy()
        self.step += 1

    def _solve(self, on: Bools) -> list[Measurement]:
        sites, baseload_kw = self.case.sites, self.houses.baseload_kw
        if baseload_kw is not self._baseload_kw:
            self._baseload_kw = baseload_kw
            self._other_kva = [site.loads.other_kva(baseload_kw[site.houses]) for site in sites]
        electric_kw = self.case.population.electric_kw
        return [
            network.step(
                site.loads.with_running(kva, electric_kw[site.houses], on[site.houses]), TICK_S
            )
            for site, network, kva in zip(sites, self._networks, self._other_kva, strict=True)
        ]

    def _warmest_unlocked_off(self, readings: Readings) -> int:
        """The true count in the bin that the aggregate tracker switches on first."""
        unlocked = (self.step - self._switched_step) * TICK_S >= self.case.conditions.lockout_s
        below_uc = readings.high_uc - readings.temperature_uc
        warmest = below_uc * self.case.scenario.intervals <= readings.high_uc - readings.low_uc
        return int(np.count_nonzero(~self._on & unlocked & warmest & (below_uc > 0)))


def run_uncontrolled(
    case: Case, progress: Progress = silent, steps: int | None = None
) -> Recording:
    """The same period with plain thermostats, which shows what was broken before any control."""
    plant, thermostats = Plant(case), Thermostats(case.devices, FIRST_TICK)
    steps = len(case.timeline) if steps is None else steps
    for step in range(steps):
        thermostats.begin(FIRST_TICK + step, plant.begin())
        plant.finish(thermostats.act())
        progress("With no control", step + 1, steps)
    return plant.recording
