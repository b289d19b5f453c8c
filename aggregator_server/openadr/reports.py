"""The report of the fleet's power: what is offered, what the VTN has asked for, and what is due."""

import math
import uuid
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any
from xml.etree.ElementTree import Element

from aggregator_server.openadr.events import Code, find_all, seconds_at, text_at, time_at

SPECIFIER, POINT = "fleet-power", "power"
_LONGEST_SAMPLE = timedelta(hours=1)
#: For each request, while the VTN is away. The oldest go first.
_MAX_SAMPLES = 1000

#: The values of one of `openleadr`'s templates.
Values = dict[str, Any]


def offer(resource_id: str, shortest_sample_s: int, request_id: str = "0") -> Values:
    """The report's description, for an `oadrRegisterReport`."""
    unit = {"name": "powerReal", "description": "RealPower", "unit": "W", "scale": "k"}
    description = {
        "r_id": POINT,
        "report_type": "reading",
        "reading_type": "Summed",
        "report_data_source": {"resource_id": resource_id},
        "measurement": unit | {"power_attributes": {"hertz": 60, "voltage": 240, "ac": True}},
        "sampling_rate": {
            "min_period": timedelta(seconds=shortest_sample_s),
            "max_period": _LONGEST_SAMPLE,
            "on_change": False,
        },
    }
    return {
        "report_name": "METADATA_TELEMETRY_USAGE",
        "report_specifier_id": SPECIFIER,
        "report_request_id": request_id,
        "created_date_time": datetime.now(UTC),
        "duration": _LONGEST_SAMPLE,
        "report_descriptions": [description],
    }


@dataclass
class Subscription:
    """One report request. Times are Unix seconds."""

    request_id: str
    sample_every_s: float
    #: 0 for a single report.
    send_every_s: float
    start_s: float
    end_s: float
    #: Each has a time and a power, which is None if it was not known.
    samples: list[tuple[float, float | None]] = field(default_factory=list)
    has_ended: bool = False
    _last_sample: int = 0
    _last_report: float = 0
    _is_due: bool = False

    @classmethod
    def read(cls, request: Element, shortest_sample_s: int, now_s: float) -> "Subscription | Code":
        """From an `oadrReportRequest`; or the code with which to refuse it."""
        (wanted,) = find_all(request, "reportSpecifier")
        points = [text_at(payload, "rID") for payload in find_all(wanted, "specifierPayload")]
        if text_at(wanted, "reportSpecifierID") != SPECIFIER or POINT not in points:
            return Code.INVALID_ID
        try:
            send_s = max(seconds_at(wanted, "reportBackDuration/duration"), 0)
            # A granularity of 0 asks for each change, and the power changes all the time.
            sample_s = max(seconds_at(wanted, "granularity/duration") or send_s, shortest_sample_s)
            start_s = time_at(wanted, "reportInterval/properties/dtstart/date-time") or now_s
            length_s = seconds_at(wanted, "reportInterval/properties/duration/duration")
        except (ValueError, OverflowError):
            return Code.INVALID_DATA
        end_s = start_s + length_s if length_s > 0 else math.inf
        return cls(text_at(request, "reportRequestID"), sample_s, send_s, start_s, end_s)

    def sample(self, now_s: float, power_kw: float | None) -> None:
        """A sample is taken at the end of each period, and a single report's at its start."""
        if now_s < self.start_s or self.has_ended:
            return
        number = math.floor((now_s - self.start_s) / self.sample_every_s)
        sampled_s = number * self.sample_every_s
        is_new = number > self._last_sample and self.start_s + sampled_s <= self.end_s
        if is_new or not self.send_every_s:
            self.samples = [*self.samples[1 - _MAX_SAMPLES :], (now_s, power_kw)]
            self._last_sample = number
        self.has_ended = now_s >= self.end_s or not self.send_every_s
        if is_new and self.send_every_s and sampled_s // self.send_every_s > self._last_report:
            self._last_report, self._is_due = sampled_s // self.send_every_s, True

    def take_report(self) -> Values | None:
        """The report that is due, if any. It has no interval for a power that was not known."""
        if not (self.samples and (self._is_due or self.has_ended)):
            return None
        samples, self.samples, self._is_due = self.samples, [], False
        known = [(at_s, kw) for at_s, kw in samples if kw is not None and math.isfinite(kw)]
        intervals = [
            {"dtstart": _moment(at_s), "report_payload": {"r_id": POINT, "value": round(kw, 3)}}
            for at_s, kw in known
        ]
        return {
            "report_name": "TELEMETRY_USAGE",
            "report_id": str(uuid.uuid4()),
            "report_specifier_id": SPECIFIER,
            "report_request_id": self.request_id,
            "created_date_time": datetime.now(UTC),
            "dtstart": _moment((known or samples)[0][0]),
            "intervals": intervals,
        }


def _moment(unix_s: float) -> datetime:
    return datetime.fromtimestamp(unix_s, UTC)
