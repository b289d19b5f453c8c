"""The market's JSON: a schedule from `fs/schedule`, and an offer for `fs/offer`."""

from datetime import UTC, datetime

from aggregator_server.market.commitments import PERIOD_TICKS, Offer
from aggregator_server.schedules.entries import PERIOD_S, Entry, checked, unix_s
from feedersafe.errors import InputError
from feedersafe.server.messages import (
    MAX_SCHEDULE_BYTES,
    MessageError,
    OfferMessage,
    ScheduledHalfHours,
    ScheduleMessage,
)


def decode_schedule(payload: bytes) -> tuple[float, tuple[Entry, ...]]:
    """When it was issued, and what it holds; or an `InputError` with the place and the cause."""
    try:
        message = ScheduleMessage.decode(payload, MAX_SCHEDULE_BYTES)
    except MessageError as error:
        raise InputError(str(error)) from None
    placed = _half_hours(message.half_hours) if message.half_hours else []
    for number, award in enumerate(message.awards):
        start_s = award.start.timestamp()
        end_s = award.end.timestamp() if award.end else start_s + PERIOD_S
        entry = Entry("award", start_s, end_s, award.assigned_kw, award.baseline_kw)
        placed.append((f"awards.{number}", entry))
    for number, event in enumerate(message.events):
        times = event.start.timestamp(), event.end.timestamp()
        entry = Entry("event", *times, event.reduction_kw, None, event.name)
        placed.append((f"events.{number}", entry))
    return message.time.timestamp(), checked(placed)


def _half_hours(run: ScheduledHalfHours) -> list[tuple[str, Entry]]:
    count, first_s = len(run.assigned_kw), run.start.timestamp()
    baselines_kw = [None] * count if run.baseline_kw is None else run.baseline_kw
    if len(baselines_kw) != count:
        raise InputError(f"half_hours: has {count} assigned_kw and {len(baselines_kw)} baseline_kw")
    return [
        (f"half_hours.{n}", Entry("award", at_s := first_s + n * PERIOD_S, at_s + PERIOD_S, *kw))
        for n, kw in enumerate(zip(run.assigned_kw, baselines_kw, strict=True))
    ]


def offer_message(offer: Offer, tick_s: float) -> OfferMessage:
    def tidy(power_kw: float) -> float:
        return round(max(float(power_kw), 0.0), 1)

    return OfferMessage(
        start=datetime.fromtimestamp(unix_s(offer.start, tick_s), UTC),
        end=datetime.fromtimestamp(unix_s(offer.start + PERIOD_TICKS, tick_s), UTC),
        baseline_kw=tidy(offer.baseline_kw),
        up_kw=tidy(offer.up_kw),
        down_kw=tidy(offer.down_kw),
        regulation_kw=tidy(offer.regulation_kw),
    )
