"""What the aggregator has been told by other parties, for as long as it is fresh."""

import math
import statistics
from collections.abc import Collection
from dataclasses import replace

from feedersafe.fleet.summary import Summary
from feedersafe.server.clock import Clock, Latest
from feedersafe.server.messages import (
    MessageError,
    SignalMessage,
    SummaryMessage,
    TotalMessage,
    WeatherMessage,
)
from feedersafe.server.topics import Topics

MAX_FEEDERS = 10_000
#: A signal may take this long to arrive before its sender's clock is doubted.
_SIGNAL_LATE_TICKS = 2


class Weather:
    """One temperature for the whole fleet."""

    def __init__(self) -> None:
        self._by_topic: dict[str, float] = {}
        self._forecasts: dict[str, float | None] = {}
        self._outlooks: dict[str, tuple[float, ...]] = {}

    def take(self, topic: str, payload: bytes) -> None:
        _check_room(topic, self._by_topic)
        message = WeatherMessage.decode(payload)
        self._by_topic[topic], self._forecasts[topic] = message.outdoor_c, message.forecast_c
        self._outlooks[topic] = message.outlook_c or ()

    @property
    def forecast_c(self) -> float | None:
        """For the next half hour, from the same sources as `outdoor_c`."""
        if (shared := Topics().weather) in self._forecasts:
            return self._forecasts[shared]
        given = [value for value in self._forecasts.values() if value is not None]
        return statistics.median(given) if 2 * len(given) > len(self._forecasts) else None

    @property
    def outlook_c(self) -> tuple[float, ...]:
        """For each of the next hours, likewise."""
        if (shared := Topics().weather) in self._outlooks:
            return self._outlooks[shared]
        given = [outlook for outlook in self._outlooks.values() if outlook]
        hours = zip(*given, strict=False) if 2 * len(given) > len(self._outlooks) else ()
        return tuple(map(statistics.median, hours))

    def outdoor_c(self, otherwise_c: float = math.nan) -> float:
        """The shared weather, or else the feeders' median, which no one of many can drag."""
        if (shared_c := self._by_topic.get(Topics().weather)) is not None:
            return shared_c
        return statistics.median(self._by_topic.values()) if self._by_topic else otherwise_c


class Feeds:
    def __init__(self, clock: Clock) -> None:
        self.signal = Latest[SignalMessage]()
        self.total = Latest[TotalMessage]()
        self.weather = Weather()
        self._clock, self._topics = clock, Topics()
        self._summaries: dict[str, Latest[Summary]] = {}

    def take(self, topic: str, payload: bytes) -> str:
        """Returns the name of the feed."""
        if topic == self._topics.signal:
            signal = SignalMessage.decode(payload)
            self._clock.compare("the grid operator's signal", signal, _SIGNAL_LATE_TICKS)
            self.signal.offer(self._clock.tick_of(signal), signal)
        elif topic == self._topics.total:
            total = TotalMessage.decode(payload)
            self._clock.compare("the metering service", total)
            self.total.offer(self._clock.tick_of(total), total)
        elif self._topics.is_weather(topic):
            self.weather.take(topic, payload)
        else:
            self._take_summary(topic, SummaryMessage.decode(payload))
        return topic.rpartition("/")[2]

    def summary(self, tick: int) -> Summary | None:
        parts = []
        for latest in self._summaries.values():
            # A silent operator grants no lease, and a late summary's switches are already made.
            part = latest.get(tick) or Summary(suspended=True)
            parts.append(part if latest.tick == tick else replace(part, change_kw=0.0))
        return Summary.combine(parts) if parts else None

    def operators(self, tick: int) -> int:
        """How many are being heard."""
        return sum(latest.get(tick) is not None for latest in self._summaries.values())

    def _take_summary(self, topic: str, message: SummaryMessage) -> None:
        self._clock.compare(f"the operator of {topic.split('/')[1]}", message)
        tick = self._clock.tick_of(message)
        if topic not in self._summaries:
            _check_room(topic, self._summaries)
            # In a fixed order, because a sum of floats depends on it.
            names = sorted([*self._summaries, topic], key=lambda name: (len(name), name))
            self._summaries = {name: self._summaries.get(name) or Latest() for name in names}
        summary = message.summary()
        self._summaries[topic].offer(tick, summary)


def _check_room(topic: str, topics: Collection[str]) -> None:
    if topic not in topics and len(topics) >= MAX_FEEDERS:
        raise MessageError("roster_full", f"over {MAX_FEEDERS} feeders")
