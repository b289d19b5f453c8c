"""What the grid operator and the utility publish about a case, in one step of its timeline."""

from feedersafe.powerflow import Measurement
from feedersafe.server.messages import MeasurementsMessage, SignalMessage, WeatherMessage
from operator_server.packed import Packing
from simulator.setup.case import Case
from simulator.setup.party_inputs import told_baseline_kw
from simulator.setup.timeline import Timeline


def signal_message(case: Case, step: int, tick: int) -> bytes:
    return SignalMessage(
        tick=tick,
        signal=float(case.timeline.signal[step]),
        baseline_kw=told_baseline_kw(case, step),
    ).encode()


def measurements_message(
    packing: Packing, tick: int, found: Measurement | MeasurementsMessage
) -> bytes:
    if isinstance(found, Measurement):
        return packing.pack(tick, found)
    return found.model_copy(update={"tick": tick}).encode()


def weather_message(timeline: Timeline, step: int) -> bytes:
    return WeatherMessage(outdoor_c=float(timeline.outdoor_c[step])).encode()
