"""Opting in and out: the aggregator's answer to each event that the VTN lists. No I/O."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from aggregator_server.openadr.events import Request
from aggregator_server.schedules.entries import Entry, iso
from feedersafe.inputs.text import quoted

#: An event that is over is remembered for this long, since its recovery may still be under way.
REMEMBERED_S = 86_400


class Answer(NamedTuple):
    modification: int
    asked: Entry | None = None
    #: Why it opted out.
    refusal: str | None = None

    @property
    def shed(self) -> Entry | None:
        """What the fleet is to deliver, if anything."""
        return None if self.refusal else self.asked

    def is_to(self, request: Request) -> bool:
        """A VTN that has restarted may give another event the same id and number."""
        return (self.modification, self.asked) == (request.modification, request.shed)


def answer_all(
    requests: Sequence[Request],
    before: Mapping[str, Answer],
    scheduled: Sequence[Entry],
    can_keep: Callable[[Entry], bool | None],
    now_s: float,
) -> tuple[dict[str, Answer], set[str]]:
    """The answers that now stand by event id, and the ids of those that must wait for a forecast.

    `requests` is the VTN's whole list, so an event that it leaves out is cancelled. `scheduled`
    are the events from other sources. `can_keep` gives None while it cannot tell.
    """
    live = {r.event_id: r for r in requests if r.status not in ("cancelled", "completed")}
    answers = {
        name: answer
        for name, answer in before.items()
        if name in live or (answer.shed and 0 <= now_s - answer.shed.end_s < REMEMBERED_S)
    }
    changed = [
        request
        for name, request in live.items()
        if name not in before or not before[name].is_to(request)
    ]
    waiting, unsettled = set(), {request.event_id for request in changed}
    # Those that were accepted have the first claim on their new times.
    for request in sorted(changed, key=lambda one: not _accepted(before, one.event_id)):
        name = request.event_id
        others = [a.shed for other, a in answers.items() if a.shed and other not in unsettled]
        answer = _answer(request, _accepted(before, name), [*scheduled, *others], can_keep, now_s)
        unsettled.remove(name)
        if answer is None:
            waiting.add(name)
        else:
            answers[name] = answer
    return answers, waiting


def _accepted(answers: Mapping[str, Answer], name: str) -> Entry | None:
    return answers[name].shed if name in answers else None


def _answer(
    request: Request,
    accepted: Entry | None,
    others: Sequence[Entry],
    can_keep: Callable[[Entry], bool | None],
    now_s: float,
) -> Answer | None:
    shed, refusal = request.shed, request.fault
    if shed is None or (accepted and _asks_no_more(shed, accepted)):
        return Answer(request.modification, shed, refusal)
    if shed.end_s <= now_s:
        refusal = f"it ended at {iso(shed.end_s)}"
    elif other := next(filter(shed.overlaps, others), None):
        refusal = f"it overlaps the event {quoted(other.name)} from {iso(other.start_s)}"
    elif (able := can_keep(shed)) is None:
        return None
    elif not able:
        refusal = "the fleet cannot keep it, by the forecast"
    return Answer(request.modification, shed, refusal)


def _asks_no_more(new: Entry, old: Entry) -> bool:
    within = old.start_s <= new.start_s and new.end_s <= old.end_s
    if new.power_kw is None or old.power_kw is None:
        return within and new.power_kw is None
    return within and new.power_kw <= old.power_kw
