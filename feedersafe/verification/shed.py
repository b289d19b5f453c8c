"""What the methods share: an event's place among a meter's intervals, and a shed with its doubt."""

import math
from typing import NamedTuple

from feedersafe.errors import InputError

CONFIDENCE = 0.9
HOUR_S = 3600.0
#: The hours before an event that show how its day differs: the first three of the last four.
#: The last hour is left out, since homes may be cooled ahead of the event in it.
BEFORE_S = (4 * HOUR_S, HOUR_S)


class TooLittleDataError(InputError):
    """The meter data cannot measure an event. The message says what is lacking."""


class Shed(NamedTuple):
    """The mean reduction over an event, of all the homes that took part, with a 90 % interval."""

    shed_kw: float
    low_kw: float
    high_kw: float

    @classmethod
    def with_error(cls, shed_kw: float, standard_error_kw: float, freedom: int) -> "Shed":
        """The interval is Student's, with so many degrees of `freedom`."""
        from scipy.special import stdtrit

        margin_kw = float(stdtrit(freedom, (1 + CONFIDENCE) / 2)) * standard_error_kw
        return cls(float(shed_kw), float(shed_kw - margin_kw), float(shed_kw + margin_kw))


def intervals_within(from_s: float, to_s: float, step_s: float) -> range:
    """The intervals that lie wholly between two times, where interval 0 starts at time 0."""
    return range(math.ceil(from_s / step_s - 1e-6), math.floor(to_s / step_s + 1e-6))


def event_intervals(start_s: float, end_s: float, step_s: float, count: int) -> range:
    """Those that measure an event, among `count` of them."""
    during = intervals_within(start_s, end_s, step_s)
    if not during:
        raise TooLittleDataError(
            f"no whole meter interval of {step_s / 60:g} minutes lies within the event"
        )
    if during.start < 0 or during.stop > count:
        raise TooLittleDataError("the meter data does not cover the whole event")
    return during
