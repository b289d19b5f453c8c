"""The schedule in force, from all of its sources, in the form that is saved and shared. No I/O."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from aggregator_server.market.commitments import PeakEvent, Schedule
from aggregator_server.openadr.answers import Answer
from aggregator_server.schedules.entries import Entry, awards_of, checked, events_of
from feedersafe.errors import InputError
from feedersafe.server.state_folder import Saved

Source = Literal["file", "topic"]


class _Part(Saved):
    model_config = ConfigDict(frozen=True)


class MarketPart(_Part):
    source: Source
    #: For one from the topic, when it was issued.
    issued_s: float = 0.0
    entries: tuple[Entry, ...] = ()

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        try:
            in_order = checked([(f"entry {n}", entry) for n, entry in enumerate(self.entries)])
        except InputError as error:
            raise ValueError(str(error)) from None
        if in_order != self.entries:
            raise ValueError("the entries are out of order")
        return self


class OpenAdrPart(_Part):
    #: Of two copies, that with the higher one is the later.
    revision: int = 0
    #: By event id.
    answers: dict[str, Answer] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        if fault := next(filter(None, map(Entry.fault, self.accepted)), None):
            raise ValueError(fault)
        return self

    @property
    def accepted(self) -> list[Entry]:
        return [step for answer in self.answers.values() for step in answer.taken]

    def revised(self, answers: Mapping[str, Answer]) -> "OpenAdrPart":
        revision = max(self.revision + 1, round(1000 * time.time()))
        return OpenAdrPart(revision=revision, answers=dict(answers))


class Book(_Part):
    # Version 2 added an event's steps, its delay, and the part of it that is taken.
    VERSION = 2
    #: None where there is no market.
    market: MarketPart | None = None
    openadr: OpenAdrPart = Field(default_factory=OpenAdrPart)

    def but(self, **parts: Any) -> Self:
        return self.model_copy(update=parts)

    def events(self) -> tuple[list[Entry], list[Entry]]:
        """Those to deliver, and those left out. One that the VTN was promised keeps its time."""
        listed = self.market.entries if self.market else ()
        kept: list[Entry] = []
        left_out: list[Entry] = []
        for event in self.openadr.accepted:
            (left_out if any(map(event.overlaps, kept)) else kept).append(event)
        promised = tuple(kept)
        for event in (entry for entry in listed if entry.kind == "event"):
            (left_out if any(map(event.overlaps, promised)) else kept).append(event)
        return kept, left_out

    def schedule(self, tick_s: float) -> Schedule:
        awards = awards_of(self.market.entries, tick_s) if self.market else None
        return Schedule(awards, tuple(self._peak_events(tick_s)))

    def _peak_events(self, tick_s: float) -> list[PeakEvent]:
        """The steps of one of the VTN's events are joined into one."""
        events: list[PeakEvent] = []
        for event in events_of(self.events()[0], tick_s):
            last = events[-1] if events else None
            is_step = last and (last.name, last.end) == (event.name, event.start)
            if last and is_step and event.reduction_kw and event.name in self.openadr.answers:
                steps = (*last.steps, (event.start, event.reduction_kw))
                events[-1] = replace(last, end=event.end, steps=steps)
            else:
                events.append(event)
        rests = filter(None, (answer.left_over for answer in self.openadr.answers.values()))
        ends = {(rest.name, rest.start): rest.end for rest in events_of(rests, tick_s)}
        return [replace(one, recover_from=ends.get((one.name, one.end), 0)) for one in events]
