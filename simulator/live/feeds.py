"""What the grid operator and the utility publish about a case, in one step of its timeline."""

from feedersafe.powerflow import Measurement
from feedersafe.server.messages import MeasurementsMessage, SignalMessage, WeatherMessage
from operator_server.packed import Packing
from simulator.setup.case import Case
from simulator.setup.party_inputs import told_assigned_kw, told_baseline_kw


def signal_message(case: Case, step: int, tick: int) -> bytes:
    return SignalMessage(
        tick=tick,
        signal=float(case.timeline.signal[step]),
        baseline_kw=told_baseline_kw(case, step),
        assigned_kw=told_assigned_kw(case, step),
    ).encode()


def measurements_message(
    packing: Packing, tick: int, found: Measurement | MeasurementsMessage
) -> bytes:
    if isinstance(found, Measurement):
        return packing.pack(tick, found)
    return found.model_copy(update={"tick": tick}).encode()


def weather_message(case: Case, step: int) -> bytes:
    outdoor_c, outlook_c = float(case.timeline.outdoor_c[step]), case.outlook_c(step)
    return WeatherMessage(outdoor_c=outdoor_c, outlook_c=outlook_c or None).encode()
