"""The demonstration: one period over MQTT twice, without the operator's safety control and with."""

from dataclasses import replace

from feedersafe.native import load_kernels
from feedersafe.system.progress import Progress, silent
from simulator.engine.recorded_plant import run_uncontrolled
from simulator.engine.run import Run
from simulator.live.session import LiveOptions, play_live
from simulator.scenario import load_scenario
from simulator.setup.case import Case

#: The synthetic signal reaches both of its ends well within this.
MINUTES = 15.0


def run_demo(options: LiveOptions | None = None, progress: Progress = silent) -> Run:
    """The run with safety control, and the other as its `unprotected`. Or the one that stopped."""
    options = options or LiveOptions()
    load_kernels(progress, parallel=True)
    case = Case.prepare(load_scenario(minutes=MINUTES))
    uncontrolled = run_uncontrolled(case, progress)
    exposed = case.but(safety="none")
    recording, stopped = play_live(exposed, (), options, progress, "Without the operator")
    run = Run(exposed, recording, uncontrolled, mode="live", stopped=stopped)
    if stopped:
        return run
    recording, stopped = play_live(case, (), options, progress, "With the operator")
    return replace(run, case=case, recording=recording, unprotected=run.recording, stopped=stopped)
