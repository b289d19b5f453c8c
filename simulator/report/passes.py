"""The passes of a run, each with the one name and the one colour that it has on a page."""

from typing import NamedTuple

from simulator.engine.recording import Recording
from simulator.engine.run import Run

WITH_OPERATOR, WITHOUT_OPERATOR = "With the operator", "Without the operator"


class Pass(NamedTuple):
    label: str
    recording: Recording
    #: A colour of the style sheet.
    tone: str


def passes(run: Run) -> dict[str, Pass]:
    """Those that were run, by their names in `summary.json`. The run's own comes first."""
    own = WITH_OPERATOR if run.unprotected else "This run"
    if run.case.scenario.safety == "none" and not run.recording.restrictions:
        own = WITHOUT_OPERATOR
    found = {"controlled": Pass(own, run.recording, "near" if own == WITHOUT_OPERATOR else "blue")}
    if run.unprotected and own != WITHOUT_OPERATOR:
        found["unprotected"] = Pass(WITHOUT_OPERATOR, run.unprotected, "near")
    if run.usual:
        found["usual"] = Pass("The usual way", run.usual, "held")
    return found | {"uncontrolled": Pass("No control", run.uncontrolled, "good")}
