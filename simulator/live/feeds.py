"""What the grid operator and the utility publish about a case, in one step of its timeline."""

from feedersafe.server.messages import SignalMessage, WeatherMessage
from simulator.setup.timeline import Timeline


def signal_message(timeline: Timeline, step: int, tick: int) -> bytes:
    return SignalMessage(
        tick=tick,
        signal=float(timeline.signal[step]),
        baseline_kw=float(timeline.baseline_kw[step]),
    ).encode()


def weather_message(timeline: Timeline, step: int) -> bytes:
    return WeatherMessage(outdoor_c=float(timeline.outdoor_c[step])).encode()
