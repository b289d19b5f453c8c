"""A plant that follows its case's timeline, and keeps a record of it."""

from collections.abc import Iterable

import numpy as np

from feedersafe.arrays import Bools, Ints
from feedersafe.system.progress import Progress, silent
from feedersafe.ticks import TICK_S
from operator_server.controller import Alarm, Explanations
from simulator.engine.recording import Recording
from simulator.engine.tick import one_tick
from simulator.setup.case import Case
from simulator.setup.homes.layered_tanks import Tanks
from simulator.setup.timeline import FIRST_TICK, LEAD_IN_TICKS
from simulator.world.controls import MixedOutcome, make_controls
from simulator.world.plant import Plant
from simulator.world.thermostats import Outcome, Readings


class RecordedPlant(Plant):
    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.case = case
        self.recording = Recording(case)
        self.step = 0
        self._counts_bins = case.scenario.tracker == "aggregate"
        self._switched_step = -1 - case.start.since_ticks
        self._on = case.start.on

    @property
    def tick(self) -> int:
        """The present step's number on the wire."""
        return FIRST_TICK + self.step

    def read(self) -> Readings:
        readings = super().read()
        if self._counts_bins:
            self.note("bin_true", self._warmest_unlocked_off(readings))
        return readings

    def note(self, name: str, value: float) -> None:
        """Keep one more figure for this step."""
        self.recording.note(self.step - LEAD_IN_TICKS, name, value)

    def note_plan(
        self, target_kw: float | None, baseline_kw: float | None, assigned_kw: float
    ) -> None:
        """Where the aggregator sets its own target, what it set."""
        if self.case.scenario.self_planned or self.case.schedule is not None:
            self.note("target_kw", np.nan if target_kw is None else target_kw)
            self.note("baseline_kw", baseline_kw or np.nan)
            self.note("assigned_kw", assigned_kw)

    def note_operator(
        self,
        feeder: int,
        devices: Ints,
        reasons: Ints,
        alarms: Iterable[Alarm],
        explanations: Explanations | None = None,
    ) -> None:
        self.recording.note_operator(
            self.step - LEAD_IN_TICKS, feeder, devices, reasons, alarms, explanations
        )

    def respond(self, outcome: Outcome) -> None:
        fleet, tanks = self.case.fleet, self.tanks
        if tanks is not None:
            assert isinstance(outcome, MixedOutcome)
            self._heat_water(tanks, outcome.closed)
            # A hold costs nothing while a tank rests with its contactor closed.
            outcome.held[fleet.heaters] &= outcome.on[fleet.heaters] | ~outcome.closed
        on = fleet.of_homes(outcome.on)
        self.solve(on)
        self.note("feeder_kw", self.feeder_kw)
        tank_kw = None if tanks is None else tanks.power_kw
        self.recording.add(
            self.step - LEAD_IN_TICKS, self.houses, outcome, self.measurements, tank_kw
        )
        self.houses.endure(fleet.of_homes(outcome.widened))
        self.advance(on, self.case.timeline.outdoor_c[self.step])
        if self._counts_bins:
            self._switched_step[outcome.on != self._on] = self.step
            self._on = outcome.on.copy()
        self.step += 1

    def _heat_water(self, tanks: Tanks, closed: Bools) -> None:
        tap_l, cold_l = tanks.tap_l.sum(), tanks.cold_l.sum()
        tanks.advance(closed)
        self.note("water_heaters_kw", tanks.power_kw.sum())
        self.note("tap_l", tanks.tap_l.sum() - tap_l)
        self.note("cold_l", tanks.cold_l.sum() - cold_l)

    def _warmest_unlocked_off(self, readings: Readings) -> int:
        """The true count in the bin that the aggregate tracker switches on first."""
        unlocked = (self.step - self._switched_step) * TICK_S >= self.case.conditions.lockout_s
        below_uc = readings.high_uc - readings.temperature_uc
        if self.case.population.heating:
            below_uc = readings.temperature_uc - readings.low_uc
        warmest = below_uc * self.case.scenario.intervals <= readings.high_uc - readings.low_uc
        return int(np.count_nonzero(~self._on & unlocked & warmest & (below_uc > 0)))


def run_uncontrolled(
    case: Case, progress: Progress = silent, steps: int | None = None
) -> Recording:
    """The same period with plain thermostats, which shows what was broken before any control."""
    return run_plain(RecordedPlant(case), progress, "With no control", steps)


def run_plain(
    plant: RecordedPlant, progress: Progress, task: str, steps: int | None = None
) -> Recording:
    """A pass in which the thermostats hear from no server."""
    thermostats = make_controls(plant.case, FIRST_TICK)
    steps = len(plant.case.timeline) if steps is None else steps
    for step in range(steps):
        with one_tick(plant.tick, plant, thermostats):
            progress(task, step + 1, steps)
    return plant.recording
