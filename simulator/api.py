"""The Python API: every name that docs/python-api.md promises, in one place.

`import feedersafe` offers the same names.
"""

from aggregator_server.tracking.tracker import Commands, FleetFacts, Observation, Tracker
from device.wire import BLOCKED, FREE, NO_OFF, NO_ON
from feedersafe.errors import FeedersafeError, InputError, PowerFlowError, RunError
from feedersafe.feeder import Feeder, read_feeder
from feedersafe.feeder.topology import Topology
from feedersafe.fleet.state import FleetState
from feedersafe.fleet.summary import Room, Summary
from feedersafe.inputs.meters.reader import MeterData, read_meter_data
from feedersafe.powerflow import Measurement, Network
from feedersafe.powerflow.limits import Violation
from feedersafe.powerflow.survey import Survey, meter_voltages, survey
from feedersafe.scores import Scores, pjm_scores, rms_error_pct
from feedersafe.signals import Signal, read_signal, synthetic_signal
from feedersafe.traces import Trace, read_trace
from feedersafe.verification.shed import Shed
from operator_server.controller import Alarm, Decision, SafetyController, Situation
from operator_server.territory import Territory
from simulator.adversaries import ATTACKS, Attack, adversary, find_worst_attack
from simulator.capacity.outputs import write_capacity
from simulator.capacity.result import Binding, Capacity, Offer
from simulator.capacity.search import find_capacity
from simulator.engine.limit_results import LimitResult, TransformerResult
from simulator.engine.run import Run
from simulator.engine.simulation import simulate
from simulator.report import write_report
from simulator.report.run_folder import write_run
from simulator.review.page import write_review
from simulator.review.result import Review
from simulator.review.search import review
from simulator.scenario import Scenario, load_scenario
from simulator.season import Estimate, Season, run_season
from simulator.setup.case import Case
from simulator.study import Study, Variant, choose_variants, run_study
from simulator.verification.page import write_verification
from simulator.verification.verify import Verification, VerifiedEvent, verify

__all__ = [
    "ATTACKS",
    "BLOCKED",
    "FREE",
    "NO_OFF",
    "NO_ON",
    "Alarm",
    "Attack",
    "Binding",
    "Capacity",
    "Case",
    "Commands",
    "Decision",
    "Estimate",
    "Feeder",
    "FeedersafeError",
    "FleetFacts",
    "FleetState",
    "InputError",
    "LimitResult",
    "Measurement",
    "MeterData",
    "Network",
    "Observation",
    "Offer",
    "PowerFlowError",
    "Review",
    "Room",
    "Run",
    "RunError",
    "SafetyController",
    "Scenario",
    "Scores",
    "Season",
    "Shed",
    "Signal",
    "Situation",
    "Study",
    "Summary",
    "Survey",
    "Territory",
    "Topology",
    "Trace",
    "Tracker",
    "TransformerResult",
    "Variant",
    "Verification",
    "VerifiedEvent",
    "Violation",
    "adversary",
    "choose_variants",
    "find_capacity",
    "find_worst_attack",
    "load_scenario",
    "meter_voltages",
    "pjm_scores",
    "read_feeder",
    "read_meter_data",
    "read_signal",
    "read_trace",
    "review",
    "rms_error_pct",
    "run_season",
    "run_study",
    "simulate",
    "survey",
    "synthetic_signal",
    "verify",
    "write_capacity",
    "write_report",
    "write_review",
    "write_run",
    "write_verification",
]
