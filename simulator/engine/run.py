"""A finished run, and the figures that sum it up."""

import platform
import signal
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import version
from itertools import product
from typing import Any

import numpy as np

from feedersafe import __version__
from feedersafe.arrays import Bools, Floats
from feedersafe.powerflow.limits import KINDS, Kind, Violation
from feedersafe.scores import pjm_scores, rms_error_pct
from feedersafe.settlement.revenue import Settlement, settle
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR
from feedersafe.verification.shed import Shed, TooLittleDataError
from operator_server.controller import Explanation
from operator_server.offline.safety_plan import SafetyPlan
from simulator.engine.harm import WORSENED_SHARE, Harm, Worsened, harm_by_kind, total_harm
from simulator.engine.limit_results import (
    Ageing,
    LimitResult,
    TransformerResult,
    added_by_control,
    harm_by_equipment,
    limit_results,
    transformer_results,
    voltage_results,
)
from simulator.engine.meter_data import MeterData
from simulator.engine.peak_event import event_figures, mid_recovery_note
from simulator.engine.recording import AlarmSpell, Recording
from simulator.scenario import RUN_FORMAT_VERSION
from simulator.setup.case import Case
from simulator.setup.party_inputs import control_group
from simulator.setup.timeline import LEAD_IN_TICKS, event_ticks

CTRL_C = "interrupted by Ctrl-C"
#: What `Run.stopped` says after each signal.
INTERRUPTED = {signal.SIGINT: CTRL_C, signal.SIGTERM: "stopped by SIGTERM"}
#: summary.json lists so many transformers. transformers.csv has them all.
_HOTTEST_LISTED = 10


@dataclass(frozen=True)
class Run:
    case: Case
    recording: Recording
    #: The same period with no control at all.
    uncontrolled: Recording
    #: The same period with the aggregator and no safety control, where that was run too.
    unprotected: Recording | None = None
    #: Per feeder, for `block` and `mode-count`.
    plans: tuple[SafetyPlan, ...] = ()
    mode: str = "simulate"
    #: The names of the caller's own `tracker` and `safety`, where they replaced the scenario's.
    plug_ins: Mapping[str, str] = field(default_factory=dict)
    #: Why the run ended early, if it did.
    stopped: str | None = None
    #: What the user should know about the passes that were run.
    remarks: tuple[str, ...] = ()
    #: The same peak event with every setpoint moved and brought back at once.
    usual: Recording | None = None

    def __repr__(self) -> str:
        case, scenario = self.case, self.case.scenario
        return (
            f"<Run of {', '.join(site.feeder.name for site in case.sites)}: "
            f"{len(case.population):,} homes, {self.recording.ticks:,} ticks, "
            f"tracker {self.plug_ins.get('tracker', scenario.tracker)}, "
            f"safety {self.plug_ins.get('safety', scenario.safety)}>"
        )

    @property
    def passes(self) -> dict[str, Recording]:
        """Those that were run, by their names in the output files."""
        known = {"controlled": self.recording, "uncontrolled": self.uncontrolled}
        known |= {"unprotected": self.unprotected} if self.unprotected else {}
        return known | ({"usual": self.usual} if self.usual else {})

    def recorded(self) -> dict[str, Floats]:
        """What `record` names, as `ELEMENT:PASS`, and a transformer as `ELEMENT:PASS:hourly`."""
        found, ticks = {}, self.recording.ticks
        for feeder, site in enumerate(self.case.sites):
            points = site.limits.points
            for point, (name, one) in product(site.recorded, self.passes.items()):
                values = np.full((2, ticks), np.nan)
                values[:, : one.ticks] = one.feeders[feeder].recorded(point, min(ticks, one.ticks))
                key = f"{self.element(feeder, points.names[point])}:{name}"
                found[key] = values[0]
                if point >= points.transformers.start:
                    found[f"{key}:hourly"] = values[1]
        return found

    @cached_property
    def limits(self) -> list[LimitResult]:
        """Every limit, in this run and with no control."""
        return limit_results(self.case, self.recording, self.uncontrolled)

    @cached_property
    def added(self) -> list[LimitResult]:
        """The limits that control broke or made worse. Those that serve many homes come first."""
        return added_by_control(self.limits)

    @cached_property
    def transformers(self) -> list[TransformerResult]:
        """Every service transformer's hot spot and loss of life."""
        return transformer_results(self.case, self.recording, self.uncontrolled)

    @property
    def ageing_h(self) -> Ageing:
        return Ageing(self.recording.ageing_h, self.uncontrolled.ageing_h)

    @cached_property
    def violations(self) -> list[Violation]:
        """Constraints that control broke: those that hold with no control."""
        return self.caused(self.recording)

    @cached_property
    def preexisting_violations(self) -> list[Violation]:
        """Constraints that are broken with no control: as in this run, if it breaks them too."""
        here = {_key(violation): violation for violation in self.recording.violations()}
        return [here.get(key, violation) for key, violation in self._preexisting.items()]

    @cached_property
    def worsened_violations(self) -> list[Worsened]:
        """Pre-existing violations whose harm control raised by over a tenth."""
        return self.worsened(self.recording)

    @cached_property
    def harm(self) -> dict[Kind, Harm]:
        """Of each kind, whoever caused it: in this run, and with no control."""
        here = harm_by_kind(self.recording.violations())
        before = harm_by_kind(self._preexisting.values())
        return {kind: Harm(here[kind], before[kind]) for kind in KINDS}

    @cached_property
    def total_harm(self) -> Harm:
        """The plain sum of the kinds."""
        return Harm(total_harm(self.recording.violations()), total_harm(self._preexisting.values()))

    def worsened(self, recording: Recording) -> list[Worsened]:
        return [
            Worsened(here, before)
            for here in recording.violations()
            if (before := self._preexisting.get(_key(here)))
            and here.harm > (1 + WORSENED_SHARE) * before.harm
        ]

    def caused(self, recording: Recording) -> list[Violation]:
        return [v for v in recording.violations() if _key(v) not in self._preexisting]

    @property
    def time_s(self) -> Floats:
        return np.arange(self.recording.ticks, dtype=np.float64) * TICK_S

    @property
    def signal(self) -> Floats:
        return self._scored(self.case.timeline.signal)

    @property
    def baseline_kw(self) -> Floats:
        return self._planned("baseline_kw", self._scored(self.case.timeline.baseline_kw))

    @property
    def assigned_series_kw(self) -> Floats:
        """The regulation assigned in each tick."""
        scenario = self.case.scenario
        share = 0.0 if scenario.self_planned else scenario.contract_amplitude
        return self._planned("assigned_kw", share * self.baseline_kw)

    @property
    def assigned_kw(self) -> float:
        """The mean regulation offered."""
        if self.recording.ticks:
            return float(self.assigned_series_kw.mean())
        scenario, baseline_kw = self.case.scenario, self.case.timeline.baseline_kw[LEAD_IN_TICKS:]
        return scenario.contract_amplitude * float(baseline_kw.mean()) * (not scenario.self_planned)

    @property
    def outdoor_c(self) -> Floats:
        return self._scored(self.case.timeline.outdoor_c)

    @property
    def target_kw(self) -> Floats:
        """Where the aggregator has no target, the baseline stands for it."""
        if self.case.scenario.self_planned:
            return self._planned("target_kw", self.baseline_kw)
        return self._scored(self.case.timeline.target_kw)

    @property
    def power_kw(self) -> Floats:
        return self.recording.series("power_kw")

    @cached_property
    def settlement(self) -> Settlement:
        """By PJM's rules, with revenue if the scenario has prices."""
        return settle(
            self.target_kw,
            self.power_kw,
            self.baseline_kw,
            self.assigned_series_kw,
            first_tick=self.case.first_market_tick,
            prices=self.case.prices,
        )

    @property
    def notes(self) -> tuple[str, ...]:
        planning = tuple(note for plan in self.plans for note in plan.notes)
        return self.case.notes + planning + self.remarks + self.settlement.notes + self.event_notes

    @property
    def event_notes(self) -> tuple[str, ...]:
        """What a reader must know before trusting the figures of a peak event."""
        return tuple(filter(None, (self.mid_recovery_note, self._verified[1])))

    @property
    def mid_recovery_note(self) -> str:
        figures = self._event and self._event["controlled"]
        return mid_recovery_note(figures, self.case.population.heating)

    @cached_property
    def meter_data(self) -> MeterData:
        return MeterData.of(self.case, self.recording)

    @cached_property
    def control_group(self) -> Bools:
        """The homes that the aggregator drew to sit out the event, and that did sit it out."""
        return control_group(self.case) & ~self.recording.homes.took_part

    def element(self, feeder: int, name: str) -> str:
        """An element's name, which in a run of several feeders starts with its feeder's."""
        return self.case.element(feeder, name)

    def restrictions(self) -> list[tuple[str, str, float]]:
        """Each restricted device, the constraint that caused it, and the seconds."""
        return list(self._restrictions)

    def explanations(self) -> list[Explanation | None]:
        """For each of `restrictions`: its limit's kind, value, bound and headroom as it began."""
        return [self.recording.explanation(*key) for key in self.recording.restrictions]

    @cached_property
    def _restrictions(self) -> list[tuple[str, str, float]]:
        names, causes = self.case.fleet.names, []
        for feeder, site in enumerate(self.case.sites):
            # `NO_POINT` counts from the end.
            own = [self.element(feeder, name) for name in (*site.limits.points.names, "no lease")]
            causes += [own] * (site.devices.stop - site.devices.start)
        return [
            (names[house], causes[house][point], ticks * TICK_S)
            for (house, point), ticks in self.recording.restrictions.items()
        ]

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json. The figures are None if no tick was scored."""
        case, recording = self.case, self.recording
        own = case.scenario.self_planned and recording.ticks
        baseline_kw = self.baseline_kw if own else case.timeline.baseline_kw[LEAD_IN_TICKS:]
        return {
            "format_version": RUN_FORMAT_VERSION,
            "mode": self.mode,
            "complete": self.stopped is None,
            "stopped": self.stopped,
            "ticks": recording.ticks,
            "houses": len(case.population),
            "baseline_kw": round(float(baseline_kw.mean()), 3),
            "assigned_kw": round(self.assigned_kw, 3),
            "uncontrolled_feeder_kw": self._uncontrolled_feeder_kw(),
            **self._figures(),
            "settlement": self.settlement.as_dict(),
            "cost": recording.cost(self.uncontrolled),
            "event": self._event,
            **self._water_heaters(),
            "violations": self._listed(self.violations),
            "preexisting_violations": self._listed(self.preexisting_violations),
            "worsened_violations": [
                self._listed([here])[0]
                | Harm(here.harm, before.harm)._asdict()
                | {"uncontrolled_worst": before.worst, "uncontrolled_seconds": before.seconds}
                for here, before in self.worsened_violations
            ],
            "harm": {kind: harm._asdict() for kind, harm in self.harm.items()},
            "harm_by_equipment": {
                equipment: harm._asdict()
                for equipment, harm in harm_by_equipment(self.limits).items()
            },
            "added_violations": [result.as_dict() for result in self.added],
            "ageing_h": self.ageing_h._asdict(),
            "hottest_transformers": [one.as_dict() for one in self._hottest_transformers()],
            "voltage_ranges": self._voltage_ranges(),
            "violations_without_safety": (
                None if self.unprotected is None else self._listed(self.caused(self.unprotected))
            ),
            "alarms": self._spells(recording.alarms.values()),
            "standing_notes": self._spells(recording.standing_notes.values()),
            "feeders": [
                {"name": site.feeder.name, "id": site.name, "houses": site.feeder.houses}
                | {"engine": site.network.engine, "changes": list(site.changes)}
                for site in case.sites
            ],
            "signal": {"label": case.signal.label, "synthetic": case.signal.synthetic},
            "notes": list(self.notes),
            "plug_ins": dict(self.plug_ins),
            "settings": case.scenario.record(),
            "versions": {
                "feedersafe": __version__,
                "python": platform.python_version(),
                "numpy": np.__version__,
                "opendssdirect.py": version("opendssdirect.py"),
            },
        }

    def _figures(self) -> dict[str, Any]:
        recording, houses = self.recording, len(self.case.fleet)
        ticks = max(recording.ticks, 1)
        scored, baseline_kw = recording.ticks > 0, self.baseline_kw
        broken = set().union(*(f.log.ticks_broken(self.violations) for f in recording.feeders))
        restricted = {house for house, _ in recording.restrictions}
        figures: dict[str, Any] = {
            "rms_error_pct": None,
            "scores": None,
            "violation_ticks_pct": 100 * len(broken) / ticks,
            "restricted_pct": 100 * float(recording.series("restricted").sum()) / (houses * ticks),
            "safety_devices_pct": 100 * len(restricted) / houses,
            "overridden_pct": 100 * recording.overridden / max(recording.asked, 1),
            "switches_per_device_hour": _switches_per_device_hour(recording),
            "cycles_per_hour": {
                "controlled": _switches_per_device_hour(recording) / 2,
                "uncontrolled": _switches_per_device_hour(self.uncontrolled) / 2,
            },
        }
        if (busy := self._scored(self.case.timeline.baseline_kw) > 0).any():
            figures["rms_error_pct"] = rms_error_pct(
                self.target_kw[busy], self.power_kw[busy], float(baseline_kw[busy].mean())
            )
        if scored:
            figures["scores"] = pjm_scores(
                self.target_kw, self.power_kw, baseline_kw, self.assigned_series_kw
            ).as_dict()
        return figures

    def _water_heaters(self) -> dict[str, Any]:
        """Over the same ticks of both passes."""
        if not (heaters := self.case.heaters):
            return {"hot_water": None, "water_heaters": None}
        ticks = min(self.recording.ticks, self.uncontrolled.ticks)

        def both(figure: Callable[[Recording], float]) -> dict[str, float]:
            passes = {"controlled": self.recording, "uncontrolled": self.uncontrolled}
            return {name: round(figure(one), 6) for name, one in passes.items()}

        def total(name: str, one: Recording) -> float:
            return float(one.series(name)[:ticks].sum())

        return {
            "hot_water": {"cold_share": both(lambda one: one.cold_share(ticks))},
            "water_heaters": {
                "count": len(heaters),
                "tap_l": round(total("tap_l", self.recording), 1),
                "mean_kw": both(lambda one: total("water_heaters_kw", one) / max(ticks, 1)),
                "starts": both(lambda one: one.starts(ticks, of_heaters=True)),
            },
        }

    @cached_property
    def _event(self) -> dict[str, Any] | None:
        if (event := self.case.scenario.event) is None:
            return None
        ticks, free = event_ticks(event), self.uncontrolled
        passes = {"controlled": self.recording, "usual": self.usual, "uncontrolled": free}
        shed = self._verified[0]
        return {
            "start_s": ticks.start * TICK_S,
            "end_s": ticks.stop * TICK_S,
            **{name: one and event_figures(event, one, free) for name, one in passes.items()},
            "control_homes": int(self.control_group.sum()),
            "verified": shed and {name: round(kw, 3) for name, kw in shed._asdict().items()},
        }

    @cached_property
    def _verified(self) -> tuple[Shed | None, str]:
        """The shed that the meters alone show against the control group, or why there is none."""
        event = self.case.scenario.event
        if not (event and event.control_group and event_ticks(event).stop <= self.recording.ticks):
            return None, ""
        try:
            return self.meter_data.shed(event, self.control_group), ""
        except TooLittleDataError as error:
            return None, f"the event cannot be verified from meter data: {error}"

    def _hottest_transformers(self) -> list[TransformerResult]:
        ranked = sorted(self.transformers, key=lambda one: -one.controlled.hot_spot_c)
        return ranked[:_HOTTEST_LISTED]

    def _voltage_ranges(self) -> dict[str, dict[str, float]] | None:
        passes = {"controlled": self.recording, "uncontrolled": self.uncontrolled}
        if not all(one.ticks for one in passes.values()):
            return None
        return {name: voltage_results(self.case, one).as_dict() for name, one in passes.items()}

    def _uncontrolled_feeder_kw(self) -> float | None:
        head_kw = self.uncontrolled.series("feeder_kw")
        return round(float(head_kw.mean()), 3) if len(head_kw) else None

    def _spells(self, spells: Iterable[AlarmSpell]) -> list[dict[str, Any]]:
        return [
            {
                "kind": spell.alarm.kind,
                "element": spell.alarm.element and self.element(spell.feeder, spell.alarm.element),
                "message": spell.alarm.message,
                "first_s": spell.first_s,
                "seconds": spell.seconds,
                "elements": [self.element(spell.feeder, name) for name in spell.elements],
            }
            for spell in spells
        ]

    def _listed(self, violations: list[Violation]) -> list[dict[str, Any]]:
        return [
            {
                "kind": violation.kind,
                "element": self.element(violation.feeder, violation.element),
                "worst": violation.worst,
                "seconds": violation.seconds,
            }
            for violation in violations
        ]

    @cached_property
    def _preexisting(self) -> dict[tuple[int, int, str], Violation]:
        return {_key(violation): violation for violation in self.uncontrolled.violations()}

    def _planned(self, name: str, otherwise: Floats) -> Floats:
        if not self.recording.has(name):
            return otherwise
        noted = self.recording.series(name)
        return np.where(np.isnan(noted), otherwise, noted)

    def _scored(self, series: Floats) -> Floats:
        return series[LEAD_IN_TICKS : LEAD_IN_TICKS + self.recording.ticks]


def _switches_per_device_hour(recording: Recording) -> float:
    device_ticks = len(recording.initial_on) * max(recording.ticks, 1)
    return recording.switch_count * TICKS_PER_HOUR / device_ticks


def _key(violation: Violation) -> tuple[int, int, str]:
    return violation.feeder, violation.point, violation.kind
