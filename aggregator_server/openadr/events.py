"""What an OpenADR event asks of the fleet. Events are dictionaries, as `openleadr` parses them."""

import math
from collections.abc import Mapping, Sequence
from datetime import timedelta
from itertools import pairwise
from typing import Any, NamedTuple

from aggregator_server.openadr.settings import OpenAdrSettings
from aggregator_server.schedules.entries import Entry
from feedersafe.inputs.text import listed, quoted

_KW_PER_UNIT = {"none": 0.001, "k": 1.0, "M": 1e3, "G": 1e6}
_LEVELS = (0, 1, 2, 3)
#: Best first: a delta says how much, and a level only that something is wanted.
_SIGNALS = ("LOAD_DISPATCH delta", "SIMPLE level")

_Parsed = Mapping[str, Any]


class Request(NamedTuple):
    """One version of one event."""

    event_id: str
    modification: int
    #: `cancelled`, `completed`, or one of those that are yet to end.
    status: str
    wants_answer: bool
    #: None if it asks for no reduction, or cannot be followed.
    shed: Entry | None = None
    #: Why it cannot be followed.
    fault: str | None = None


class _UnfitError(Exception):
    """The event cannot be followed, whatever the forecast."""


def read_event(event: _Parsed, settings: OpenAdrSettings, ven_id: str) -> Request:
    about = event["event_descriptor"]
    request = Request(
        str(about["event_id"]),
        int(about["modification_number"]),
        about["event_status"],
        event.get("response_required") != "never",
    )
    try:
        _check_targets(event.get("targets") or (), settings.resource_id, ven_id)
        shed = _shed(event, request.event_id, settings)
    except _UnfitError as error:
        return request._replace(fault=str(error))
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        return request._replace(fault=f"it is incomplete or malformed ({error!r})")
    return request if about.get("test_event") else request._replace(shed=shed)


def _check_targets(targets: Sequence[_Parsed], resource_id: str, ven_id: str) -> None:
    """Only the VTN knows who is in a group or a party, so any such target is taken to be ours."""
    own = {"resource_id": resource_id, "ven_id": ven_id}
    named = [(kind, str(name)) for target in targets for kind, name in target.items()]
    if named and all(kind in own and own[kind] != name for kind, name in named):
        raise _UnfitError(f"it is for {listed(name for _, name in named)}, and not for this fleet")


def _shed(event: _Parsed, name: str, settings: OpenAdrSettings) -> Entry | None:
    signal, period = _signal(event), event["active_period"]
    if period["duration"] == timedelta(0):
        raise _UnfitError("it has no end")
    is_level = signal["signal_type"] == "level"
    amounts = _levels(signal) if is_level else _reductions_kw(signal, settings.shed_sign)
    spans, at = [], period["dtstart"]
    for interval, amount in zip(signal["intervals"], amounts, strict=True):
        start = interval.get("dtstart") or at
        at = start + interval["duration"]
        if amount:
            spans.append((start.timestamp(), at.timestamp()))
    if not spans:
        return None
    if any(abs(after[0] - before[1]) > 1 for before, after in pairwise(spans)):
        raise _UnfitError("its reduction is not one unbroken period; send an event for each")
    shed = Entry("event", spans[0][0], spans[-1][1], None if is_level else max(amounts), None, name)
    if fault := shed.fault():
        raise _UnfitError(fault)
    return shed


def _signal(event: _Parsed) -> _Parsed:
    signals = event["event_signals"]
    if isinstance(signals, Mapping):  # As it comes with a baseline.
        signals = signals["event_signals"]
    by_kind = {f"{one['signal_name'].upper()} {one['signal_type']}": one for one in signals}
    for kind in _SIGNALS:
        if kind in by_kind:
            return by_kind[kind]
    raise _UnfitError(f"its signal, {listed(by_kind)}, is neither {' nor '.join(_SIGNALS)}")


def _levels(signal: _Parsed) -> list[float]:
    levels = [interval["signal_payload"] for interval in signal["intervals"]]
    if any(level not in _LEVELS for level in levels):
        raise _UnfitError("a SIMPLE level is not 0, 1, 2 or 3")
    return levels


def _reductions_kw(signal: _Parsed, shed_sign: str) -> list[float]:
    unit = signal.get("measurement") or {}
    if unit.get("name") != "powerReal" or unit.get("scale") not in _KW_PER_UNIT:
        raise _UnfitError("its LOAD_DISPATCH is not in W, kW or MW of real power")
    scale = _KW_PER_UNIT[unit["scale"]] * (-1 if shed_sign == "negative" else 1)
    reductions_kw = [scale * interval["signal_payload"] for interval in signal["intervals"]]
    if not all(map(math.isfinite, reductions_kw)):
        raise _UnfitError("its LOAD_DISPATCH is not a number")
    if min(reductions_kw) < 0:
        raise _UnfitError(f"it asks for more load, since shed_sign is {quoted(shed_sign)}")
    return reductions_kw
