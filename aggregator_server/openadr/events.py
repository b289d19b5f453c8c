"""What an OpenADR event asks of the fleet, read from its XML.

`openleadr`'s own parser is not used, since it turns an id such as `0042` or `1.10` into a number.
"""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from enum import IntEnum
from typing import NamedTuple
from xml.etree.ElementTree import Element

from pydantic import TypeAdapter

from aggregator_server.openadr.settings import OpenAdrSettings
from aggregator_server.schedules.entries import LONGEST_EVENT_S, Entry
from feedersafe.inputs.text import listed, quoted

#: The end of an event that lasts until it is cancelled: the year 2100.
NO_END_S = 4_102_444_800.0
_KW_PER_UNIT = {"none": 0.001, "k": 1.0, "M": 1e3, "G": 1e6}
_LEVELS = (0, 1, 2, 3)
#: Best first: a delta says how much, and a level only that something is wanted.
_SIGNALS = ("LOAD_DISPATCH delta", "SIMPLE level")
_DURATION = TypeAdapter(timedelta)


class Code(IntEnum):
    """OpenADR's response codes."""

    OK = 200
    OUT_OF_SEQUENCE = 450
    INVALID_ID = 452
    INVALID_DATA = 454
    SIGNAL_NOT_SUPPORTED = 460
    TARGET_MISMATCH = 462
    NOT_REGISTERED = 463


class Request(NamedTuple):
    """One version of one event."""

    event_id: str
    modification: int
    #: `cancelled`, `completed`, or one of those that are yet to end.
    status: str
    wants_answer: bool
    #: The periods of steady reduction, in order. There are none in a test, or with a fault.
    steps: tuple[Entry, ...] = ()
    #: Why it cannot be followed, and the code that says so.
    fault: str | None = None
    code: int = Code.OK
    #: 1 is the highest. 0 means none, which is the lowest.
    priority: int = 0
    #: The whole event is to be put off by a random time of up to this.
    start_within_s: float = 0.0

    @property
    def shed(self) -> Entry | None:
        return envelope(self.steps) if self.steps else None

    @property
    def is_live(self) -> bool:
        return self.status not in ("cancelled", "completed")


def envelope(steps: Sequence[Entry]) -> Entry:
    """From the first step's start to the last one's end, at the largest reduction."""
    largest_kw = max(step.power_kw or 0.0 for step in steps)
    return steps[0]._replace(end_s=steps[-1].end_s, power_kw=largest_kw or None)


def find_all(element: Element, path: str) -> list[Element]:
    """The elements at a path of names, in whatever namespaces."""
    return element.findall("/".join(f"{{*}}{name}" for name in path.split("/")))


def text_at(element: Element, path: str) -> str:
    """Empty if there is no such element."""
    return next(((found.text or "").strip() for found in find_all(element, path)), "")


def seconds_at(element: Element, path: str) -> float:
    """A duration, or 0 if there is none. `openleadr` writes 0 as a bare P."""
    text = text_at(element, path).rstrip("T")
    return _DURATION.validate_python(text).total_seconds() if text.strip("P") else 0.0


def time_at(element: Element, path: str) -> float | None:
    if not (text := text_at(element, path)):
        return None
    if (moment := datetime.fromisoformat(text)).tzinfo is None:
        raise ValueError(f"the time {text} has no Z")
    return moment.timestamp()


def name_of(element: Element) -> str:
    return element.tag.rpartition("}")[2]


class _UnfitError(Exception):
    """The event cannot be followed, whatever the forecast."""

    def __init__(self, code: Code, cause: str) -> None:
        super().__init__(cause)
        self.code = code


def read_event(element: Element, settings: OpenAdrSettings, ven_id: str) -> Request:
    """`element` is an `oadrEvent` that has passed the schema."""
    (event,) = find_all(element, "eiEvent")
    (about,) = find_all(event, "eventDescriptor")
    request = Request(
        text_at(about, "eventID"),
        int(text_at(about, "modificationNumber")),
        text_at(about, "eventStatus"),
        text_at(element, "oadrResponseRequired") != "never",
        priority=int(text_at(about, "priority") or 0),
    )
    try:
        _check_targets(event, settings.resource_id, ven_id)
        (period,) = find_all(event, "eiActivePeriod/properties")
        steps = _steps(_signal(event), period, request.event_id, settings.shed_sign)
        start_within_s = max(seconds_at(period, "tolerance/tolerate/startafter"), 0.0)
    except _UnfitError as error:
        return request._replace(fault=str(error), code=error.code)
    except (ValueError, OverflowError) as error:
        cause = str(error).partition("\n")[0]
        return request._replace(fault=f"it is malformed: {cause}", code=Code.INVALID_DATA)
    # Any text but "false" marks a test.
    is_test = text_at(about, "testEvent") not in ("", "false")
    return request if is_test else request._replace(steps=steps, start_within_s=start_within_s)


def _check_targets(event: Element, resource_id: str, ven_id: str) -> None:
    """Only the VTN knows who is in a group or a party, so any such target is taken to be ours."""
    own = {"resourceID": resource_id, "venID": ven_id}
    named = [(name_of(one), (one.text or "").strip()) for one in find_all(event, "eiTarget/*")]
    if named and all(kind in own and own[kind] != name for kind, name in named):
        cause = f"it is for {listed(name for _, name in named)}, and not for this fleet"
        raise _UnfitError(Code.TARGET_MISMATCH, cause)


def _signal(event: Element) -> Element:
    by_kind = {
        f"{text_at(signal, 'signalName').upper()} {text_at(signal, 'signalType')}": signal
        for signal in find_all(event, "eiEventSignals/eiEventSignal")
    }
    for kind in _SIGNALS:
        if kind in by_kind:
            return by_kind[kind]
    cause = f"its signal, {listed(by_kind)}, is neither {' nor '.join(_SIGNALS)}"
    raise _UnfitError(Code.SIGNAL_NOT_SUPPORTED, cause)


def _steps(signal: Element, period: Element, name: str, shed_sign: str) -> tuple[Entry, ...]:
    """Intervals of 0 are left out, and neighbours that ask the same are joined."""
    intervals = find_all(signal, "intervals/interval")
    payloads = [float(text_at(one, "signalPayload/payloadFloat/value")) for one in intervals]
    is_level = text_at(signal, "signalType") == "level"
    amounts = _levels(payloads) if is_level else _reductions_kw(payloads, signal, shed_sign)
    steps: list[Entry] = []
    for (start_s, end_s), amount in zip(_spans(intervals, period), amounts, strict=True):
        step = Entry("event", start_s, end_s, None if is_level else amount, None, name)
        if not amount or start_s == end_s:
            continue
        if fault := step._replace(end_s=min(end_s, start_s + LONGEST_EVENT_S)).fault():
            raise _UnfitError(Code.INVALID_DATA, fault)
        if steps and (steps[-1].end_s, steps[-1].power_kw) == (start_s, step.power_kw):
            step = step._replace(start_s=steps.pop().start_s)
        steps.append(step)
    return tuple(steps)


def _spans(intervals: Sequence[Element], period: Element) -> list[tuple[float, float]]:
    """Each interval's start and end. A period with a duration of 0 has no end."""
    at_s, length_s = time_at(period, "dtstart/date-time"), seconds_at(period, "duration/duration")
    if at_s is None or length_s < 0:
        raise ValueError("it has no start, or a negative duration")
    last_s = at_s + length_s if length_s else NO_END_S
    spans = []
    for interval in intervals:
        start_s = time_at(interval, "dtstart/date-time") or at_s
        if start_s < at_s - 1:
            raise ValueError("its intervals are out of order")
        # A second is allowed for rounding.
        start_s = at_s if start_s <= at_s + 1 else start_s
        own_s = seconds_at(interval, "duration/duration")
        is_open = interval is intervals[-1] and not (own_s and length_s)
        at_s = last_s if is_open else start_s + own_s
        spans.append((min(start_s, last_s), min(at_s, last_s)))
    return spans


def _levels(levels: list[float]) -> list[float]:
    if any(level not in _LEVELS for level in levels):
        raise _UnfitError(Code.INVALID_DATA, "a SIMPLE level is not 0, 1, 2 or 3")
    return levels


def _reductions_kw(deltas: list[float], signal: Element, shed_sign: str) -> list[float]:
    if (unit := text_at(signal, "powerReal/siScaleCode")) not in _KW_PER_UNIT:
        cause = "its LOAD_DISPATCH is not in W, kW or MW of real power"
        raise _UnfitError(Code.SIGNAL_NOT_SUPPORTED, cause)
    scale = _KW_PER_UNIT[unit] * (-1 if shed_sign == "negative" else 1)
    reductions_kw = [scale * delta for delta in deltas]
    if not all(map(math.isfinite, reductions_kw)):
        raise _UnfitError(Code.INVALID_DATA, "its LOAD_DISPATCH is not a number")
    if min(reductions_kw, default=0) < 0:
        raise _UnfitError(Code.OK, f"it asks for more load, since shed_sign is {quoted(shed_sign)}")
    return reductions_kw
