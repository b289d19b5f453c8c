"""Running a scenario in one process."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from aggregator_server.tracking.tracker import FleetFacts, Tracker
from aggregator_server.tracking.trackers import make_tracker
from feedersafe.errors import PowerFlowError
from feedersafe.system.progress import Progress, silent
from feedersafe.system.workers import in_background
from operator_server.controller import NoSafety, SafetyController
from operator_server.controllers import OFFLINE, make_controller
from operator_server.offline.safety_plan import SafetyPlan
from operator_server.territory import Territory
from simulator.engine.loop import Loop
from simulator.engine.peak_event import run_usual_way
from simulator.engine.recorded_plant import run_uncontrolled
from simulator.engine.recording import Recording
from simulator.engine.run import CTRL_C, INTERRUPTED, Run
from simulator.engine.warm_up import taught_facts, taught_transitions
from simulator.scenario import Scenario
from simulator.setup.case import Case
from simulator.setup.party_inputs import territory

#: A period may be run several times, so callers give a way to make a fresh tracker or controller.
TrackerFactory = Callable[[FleetFacts], Tracker]
ControllerFactory = Callable[[Territory], SafetyController]

_COLLAPSE = "{} the power flow has no solution, so that comparison is left out"


class Stopped(KeyboardInterrupt):
    """Ctrl-C, with the run as far as it got."""

    def __init__(self, run: Run) -> None:
        super().__init__()
        self.run = run


@dataclass(frozen=True)
class Rehearsal:
    """What is run before the run itself, in `simulate` and in `live` alike."""

    uncontrolled: Recording
    unprotected: Recording | None
    plans: tuple[SafetyPlan, ...] = ()
    #: The search's own pass with `plans`.
    planned: Recording | None = None
    remarks: tuple[str, ...] = ()
    #: A peak event, called in the usual way.
    usual: Recording | None = None

    def run(self, case: Case, recording: Recording, **facts: Any) -> Run:
        """The finished run, beside these passes."""
        passes = recording, self.uncontrolled, self.unprotected
        return Run(case, *passes, self.plans, remarks=self.remarks, usual=self.usual, **facts)


def simulate(
    scenario: Scenario | Case,
    *,
    tracker: TrackerFactory | None = None,
    controller: ControllerFactory | None = None,
    compare: bool = False,
    uncontrolled: Recording | None = None,
    unprotected: Recording | None = None,
    progress: Progress = silent,
    parallel: bool = False,
) -> Run:
    """Run a scenario. `tracker` and `controller` take the place of those that it names.

    `compare` also runs the period with no safety control. `uncontrolled` and `unprotected` save
    running it again with no control, and with no safety control, where that has been done.
    `parallel` lets those two passes use a second core. Ctrl-C in the run itself raises `Stopped`.
    """
    case = scenario if isinstance(scenario, Case) else Case.prepare(scenario)
    plug_ins = {
        role: getattr(factory, "__name__", type(factory).__name__)
        for role, factory in (("tracker", tracker), ("safety", controller))
        if factory is not None
    }
    rehearsal = partial(
        rehearse,
        case,
        tracker=tracker,
        plan=controller is None,
        compare=compare,
        uncontrolled=uncontrolled,
        unprotected=unprotected,
    )
    if controller is None and case.scenario.safety in OFFLINE:
        before = rehearsal(progress=progress)
        recording = before.planned or play(
            case, make_controllers(case, before.plans), tracker, progress
        )
        return before.run(case, recording, plug_ins=plug_ins)

    # What is learned before the fork serves both processes.
    taught_facts(case)
    alone = nullcontext(partial(rehearsal, progress=progress))
    with in_background(rehearsal) if parallel else alone as rehearsed:
        if controller is None:
            controllers = make_controllers(case)
        else:
            controllers = [controller(territory(case, site)) for site in case.sites]
        loop = make_loop(case, controllers, tracker)
        try:
            recording = _play_out(loop, progress, "Simulating")
            before = rehearsed()
        except KeyboardInterrupt as interrupt:
            # A handler that raises it for another signal passes that signal's number.
            cause = INTERRUPTED.get(interrupt.args[0], CTRL_C) if interrupt.args else CTRL_C
            recording = loop.plant.recording
            reference = uncontrolled or run_uncontrolled(case, steps=loop.plant.step)
            run = Run(case, recording, reference, plug_ins=plug_ins, stopped=cause)
            raise Stopped(run) from None
    return before.run(case, recording, plug_ins=plug_ins)


def rehearse(
    case: Case,
    *,
    tracker: TrackerFactory | None = None,
    plan: bool = True,
    compare: bool = False,
    uncontrolled: Recording | None = None,
    unprotected: Recording | None = None,
    progress: Progress = silent,
) -> Rehearsal:
    uncontrolled = uncontrolled or run_uncontrolled(case, progress)
    before = _with_usual_way(case, Rehearsal(uncontrolled, None), progress)
    offline = plan and case.scenario.safety in OFFLINE
    if unprotected is None and (offline or (compare and case.scenario.safety != "none")):
        try:
            unguarded = [NoSafety()] * len(case.sites)
            unprotected = play(case, unguarded, tracker, progress, "No operator")
        except PowerFlowError:
            if offline:
                raise
            remark = _COLLAPSE.format("with no safety control")
            return replace(before, remarks=(*before.remarks, remark))
    if not offline or unprotected is None:
        return replace(before, unprotected=unprotected)

    from simulator.engine.safety_planning import plan_safety

    def replay(plans: Sequence[SafetyPlan], task: str) -> Recording:
        return play(case, make_controllers(case, plans), tracker, progress, task)

    plans, planned = plan_safety(case, replay, uncontrolled, unprotected, progress)
    return replace(before, unprotected=unprotected, plans=plans, planned=planned)


def _with_usual_way(case: Case, before: Rehearsal, progress: Progress) -> Rehearsal:
    if (event := case.scenario.event) is None:
        return before
    try:
        return replace(before, usual=run_usual_way(case, event, progress))
    except PowerFlowError:
        return replace(before, remarks=(_COLLAPSE.format("after an event in the usual way"),))


def make_controllers(case: Case, plans: Sequence[SafetyPlan] = ()) -> list[SafetyController]:
    return [
        make_controller(case.scenario.safety, territory(case, site), plans[n] if plans else None)
        for n, site in enumerate(case.sites)
    ]


def make_loop(
    case: Case, controllers: Sequence[SafetyController], tracker: TrackerFactory | None = None
) -> Loop:
    scenario, facts = case.scenario, taught_facts(case)
    if tracker is not None:
        return Loop(case, tracker(facts), controllers)
    built_in = make_tracker(
        scenario.tracker,
        facts,
        gains=scenario.gains,
        transitions=scenario.transitions or taught_transitions(case),
        intervals=scenario.intervals,
    )
    return Loop(case, built_in, controllers)


def play(
    case: Case,
    controllers: Sequence[SafetyController],
    tracker: TrackerFactory | None = None,
    progress: Progress = silent,
    task: str = "Simulating",
) -> Recording:
    """One pass through the period."""
    return _play_out(make_loop(case, controllers, tracker), progress, task)


def _play_out(loop: Loop, progress: Progress, task: str) -> Recording:
    steps = len(loop.case.timeline)
    for step in range(steps):
        loop.step()
        progress(task, step + 1, steps)
    return loop.plant.recording
