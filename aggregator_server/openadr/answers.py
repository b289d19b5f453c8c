"""Opting in and out: the aggregator's answer to each event that the VTN lists. No I/O.

One steady reduction of up to 4 hours is taken whole, or not at all. Of any other event the fleet
takes up to the first 4 hours, with every step scaled to what the homes can hold.
"""

import math
import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from aggregator_server.openadr.events import NO_END_S, Code, Request, envelope
from aggregator_server.schedules.entries import LONGEST_EVENT_S, Entry, iso
from feedersafe.inputs.text import quoted

#: An event that is over or cancelled is remembered for this long, since its recovery may be under
#: way, and an older version of it may still arrive.
REMEMBERED_S = 86_400
# A forecast takes milliseconds of the server's tick, so an event of many steps gets only so many.
_MOST_FORECASTS = 16
_HOURS_TRIED = (4, 3, 2, 1, 0.5)
# The rest of a step that is about to end is too short to forecast.
_SHORTEST_FORECAST_H = 1 / 60
_UNSAVED = "the aggregator cannot save its schedule"

Steps = tuple[Entry, ...]


class Answer(NamedTuple):
    """Version 1 of `schedule.json` holds the first three fields."""

    modification: int
    #: The envelope of what was asked, and its steps if it has several.
    asked: Entry | None = None
    #: Why it opted out.
    refusal: str | None = None
    steps: Steps = ()
    #: What the fleet delivers, if that is not `asked` as it stands.
    part: Steps | None = None
    #: The random time by which the event, and its cancellation, are put off.
    delay_s: float = 0.0
    #: The cause of the refusal may pass, so the event is judged again with each list.
    provisional: bool = False
    cancelled: bool = False

    @property
    def taken(self) -> Steps:
        """What the fleet is to deliver."""
        if self.refusal or self.asked is None:
            return ()
        return (self.asked,) if self.part is None else self.part

    @property
    def shed(self) -> Entry | None:
        return envelope(self.taken) if self.taken else None

    @property
    def left_over(self) -> Entry | None:
        """The rest of the event, if it goes on after the fleet has given what it can."""
        if self.asked is None or self.cancelled or not self.taken:
            return None
        start_s, end_s = self.taken[-1].end_s, self.asked.end_s + self.delay_s
        return self.asked._replace(start_s=start_s, end_s=end_s) if start_s < end_s else None

    def is_to(self, request: Request) -> bool:
        """A VTN that has restarted may give another event the same id and number."""
        same = (self.modification, self.asked) == (request.modification, request.shed)
        return same and self.steps in ((), request.steps) and not self.cancelled

    def is_newer_than(self, request: Request, now_s: float) -> bool:
        """But an id may be used again, for an event that starts after this one has ended."""
        old, new = self.asked, request.shed
        reused = old is not None and new is not None and old.end_s <= min(now_s, new.start_s)
        return self.modification > request.modification and not reused

    def shortfall(self) -> str | None:
        """How much the fleet takes, in words, if that is less than was asked."""
        if self.asked is None or self.cancelled or not (taken := self.taken):
            return None
        asked = self.steps or (self.asked,)
        whole_hours = math.isclose(_hours(taken), _hours(asked))
        if whole_hours and math.isclose(_energy_kwh(taken), _energy_kwh(asked)):
            return None
        shed, has_end = envelope(taken), self.asked.end_s < NO_END_S
        whole = f"the {_hours(asked):.3g} h asked" if has_end else "an event with no end"
        text = f"{_hours(taken):.3g} h of {whole}, from {iso(shed.start_s)} to {iso(shed.end_s)}"
        if shed.power_kw is None:
            return text
        power = f"up to {shed.power_kw:.1f} kW of the {self.asked.power_kw:.1f} kW asked"
        return f"{text}, at {power}: {_energy_kwh(taken):.1f} kWh"


class Reply(NamedTuple):
    """What the VTN is told about one event."""

    opts_in: bool
    code: int = Code.OK
    text: str = "OK"
    #: Whether to ask for the list again at the next poll, since the answer may change by itself.
    provisional: bool = False


@dataclass(frozen=True)
class Outlook:
    """What the fleet could take on."""

    now_s: float
    #: The forecast. `can_keep` gives None until it has heard enough of the fleet.
    can_keep: Callable[[Entry], bool | None]
    most_kw: Callable[[Entry], float]
    #: The events from other sources.
    scheduled: Sequence[Entry] = ()
    takes_parts: bool = True
    #: A promise that a restart would lose is not made.
    can_save: bool = True


def answer_all(
    requests: Sequence[Request], before: Mapping[str, Answer], outlook: Outlook
) -> tuple[dict[str, Answer], set[str]]:
    """The answers that now stand by event id, and the ids of those that must wait for a forecast.

    `requests` is the VTN's whole list, so an event that it leaves out is cancelled.
    """
    listed = {one.event_id: one for one in sorted(requests, key=lambda one: one.modification)}
    answers: dict[str, Answer] = {}
    waiting = set()
    for request in sorted(listed.values(), key=lambda one: _claim(one, before.get(one.event_id))):
        name, old = request.event_id, before.get(request.event_id)
        if old and old.is_newer_than(request, outlook.now_s):
            answer: Answer | None = old
        elif not request.is_live:
            continue
        elif old and old.is_to(request) and not old.provisional:
            answer = old
        elif (answer := _judge(request, old, outlook)) is None:
            waiting.add(name)
        if answer := answer or old:
            answers[name] = _give_way(answer, _taken(answers.values()))
    # One that is first heard of when it is cancelled is remembered too.
    unheard = {
        name: Answer(request.modification, request.shed, part=())
        for name, request in listed.items()
        if not request.is_live
    }
    for name, old in {**unheard, **before}.items():
        if name not in answers and (ended := _ended(old, listed.get(name), outlook.now_s)):
            displaced = _overlap(ended.taken, _taken(answers.values()))
            answers[name] = ended._replace(part=()) if displaced else ended
    return answers, waiting


def reply_to(request: Request, answer: Answer | None, now_s: float) -> Reply:
    if answer and answer.is_newer_than(request, now_s):
        text = f"modification {answer.modification} is in force"
        return Reply(not answer.refusal, Code.OUT_OF_SEQUENCE, text)
    if answer is None or not request.is_live:
        # A cancellation is confirmed by opting in to it.
        return Reply(True)
    if answer.refusal:
        return Reply(False, request.code, answer.refusal, answer.refusal == _UNSAVED)
    shortfall = answer.shortfall()
    return Reply(True, text=f"the fleet takes {shortfall}" if shortfall else "OK")


def _claim(request: Request, old: Answer | None) -> tuple[float, bool, bool]:
    """Of two that overlap, the higher priority wins, and then the earlier promise."""
    is_promised = old is not None and bool(old.taken) and not old.cancelled
    return request.priority or math.inf, not is_promised, not (old and old.is_to(request))


def _give_way(answer: Answer, others: Sequence[Entry]) -> Answer:
    if other := _overlap(answer.taken, others):
        refusal = f"it overlaps the event {quoted(other.name)} from {iso(other.start_s)}"
        return answer._replace(refusal=refusal, part=None, provisional=True)
    return answer


def _ended(old: Answer, request: Request | None, now_s: float) -> Answer | None:
    """What is remembered of an event that is cancelled, completed or left out."""
    if old.asked is None or now_s - old.asked.end_s > REMEMBERED_S:
        return None
    has_begun = old.taken and old.taken[0].start_s <= now_s
    return old._replace(
        modification=request.modification if request else old.modification,
        asked=old.asked._replace(end_s=now_s) if old.asked.end_s >= NO_END_S else old.asked,
        part=_within(old.taken, 0, now_s + old.delay_s) if has_begun else (),
        cancelled=True,
    )


def _judge(request: Request, old: Answer | None, outlook: Outlook) -> Answer | None:
    """None while there is no forecast."""
    steps = request.steps if len(request.steps) > 1 else ()
    answer = Answer(request.modification, request.shed, request.fault, steps)
    if answer.asked is None:
        return answer
    promised = old.taken if old and not old.cancelled else ()
    # A modification keeps the delay that was drawn, as long as it is still allowed.
    keeps_delay = old is not None and 0 < old.delay_s <= request.start_within_s
    delay_s = old.delay_s if old and keeps_delay else random.uniform(0, request.start_within_s)
    wanted = tuple(
        step._replace(start_s=step.start_s + delay_s, end_s=step.end_s + delay_s)
        for step in request.steps
    )
    answer = answer._replace(delay_s=delay_s)
    is_plain = not steps and 3600 * _hours(request.steps) <= LONGEST_EVENT_S
    offered = wanted if is_plain else _first_hours(wanted, promised, outlook.now_s)
    if offered and all(_is_covered(step, promised) for step in offered):
        return _taking(answer, offered, outlook)
    if not (ahead := _within(offered, outlook.now_s, math.inf)):
        cause = "the homes have given their 4 hours" if promised and offered else "it has ended"
        return answer._replace(refusal=cause)
    if not outlook.can_save:
        return answer._replace(refusal=_UNSAVED, provisional=True)
    if _overlap(ahead, outlook.scheduled):
        return _give_way(answer._replace(part=ahead), outlook.scheduled)
    if (able := outlook.can_keep(envelope(ahead))) is None:
        return None
    if not is_plain:
        offered = _part_held(offered, outlook)
    if not (able if is_plain else offered):
        return answer._replace(refusal="the fleet cannot keep it, by the forecast")
    return _taking(answer, offered, outlook)


def _part_held(steps: Steps, outlook: Outlook) -> Steps:
    """Scaled to what the homes can hold. Where that is too little to be worth it, fewer hours."""
    for hours in _HOURS_TRIED:
        part = _within(steps, 0, max(steps[0].start_s, outlook.now_s) + 3600 * hours)
        ahead = _within(part, outlook.now_s, math.inf)
        if ahead and outlook.can_keep(envelope(ahead)._replace(power_kw=None)):
            if ahead[0].power_kw is None:
                return part
            if share := _share_held(ahead, outlook.most_kw):
                return tuple(one._replace(power_kw=share * (one.power_kw or 0.0)) for one in part)
    return ()


def _taking(answer: Answer, steps: Steps, outlook: Outlook) -> Answer:
    answer = answer._replace(part=None if steps == (answer.asked,) else steps)
    if not outlook.takes_parts and (shortfall := answer.shortfall()):
        return answer._replace(refusal=f"the fleet could take only {shortfall}", part=None)
    return answer


def _first_hours(steps: Steps, promised: Steps, now_s: float) -> Steps:
    """The 4 hours for which thermostats stay widened. A modification does not start them anew."""
    has_begun = promised and max(promised[0].start_s, steps[0].start_s) <= now_s
    remaining = _within(steps, promised[0].start_s if has_begun else now_s, math.inf)
    return _within(remaining, 0, remaining[0].start_s + LONGEST_EVENT_S) if remaining else ()


def _share_held(steps: Steps, most_kw: Callable[[Entry], float]) -> float:
    """The homes must hold the largest step, and the mean from the start to each step's end."""
    stride = math.ceil(len(steps) / _MOST_FORECASTS)
    spans = [steps[:count] for count in range(len(steps), 0, -stride)]
    spans.append((max(steps, key=lambda step: step.power_kw or 0.0),))
    share = 1.0
    for span in spans:
        if (hours := _hours([envelope(span)])) >= _SHORTEST_FORECAST_H:
            share = min(share, most_kw(envelope(span)) * hours / _energy_kwh(span))
    return share


def _within(steps: Steps, start_s: float, end_s: float) -> Steps:
    cut = (
        step._replace(start_s=max(step.start_s, start_s), end_s=min(step.end_s, end_s))
        for step in steps
    )
    return tuple(step for step in cut if step.start_s < step.end_s)


def _is_covered(new: Entry, promised: Steps) -> bool:
    """Whether a step asks no more than one that was promised."""
    return any(
        old.start_s <= new.start_s
        and new.end_s <= old.end_s
        and (new.power_kw is None or new.power_kw <= (old.power_kw or 0.0))
        for old in promised
    )


def _overlap(steps: Steps, others: Sequence[Entry]) -> Entry | None:
    return next((other for other in others if any(map(other.overlaps, steps))), None)


def _taken(answers: Iterable[Answer]) -> list[Entry]:
    return [step for answer in answers for step in answer.taken]


def _hours(steps: Iterable[Entry]) -> float:
    return sum(step.end_s - step.start_s for step in steps) / 3600


def _energy_kwh(steps: Iterable[Entry]) -> float:
    return sum((step.power_kw or 0.0) * _hours([step]) for step in steps)
