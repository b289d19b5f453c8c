"""What a utility really measures of a feeder, as the messages that its operator would get."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from feedersafe.arrays import Floats, Ints
from feedersafe.powerflow import Measurement
from feedersafe.powerflow.measurement import Head
from feedersafe.server.messages import MeasurementsMessage
from feedersafe.ticks import TICK_S
from simulator.setup.case import Case
from simulator.setup.meter_history import DIGITS, INTERVAL_TICKS, interval_delays, past_meter_kw
from simulator.setup.random_streams import Purpose
from simulator.setup.timeline import FIRST_TICK

#: SCADA reads the head and the controls this often. It is this late, and within this share.
SCADA_TICKS, SCADA_DELAY_S, SCADA_ERROR = 2, (2.0, 6.0), 0.005
#: This share of the meters, of the operator's choice, give their voltage every minute.
WATCHED_SHARE, WATCHED_TICKS = 0.02, 30


class UtilityTelemetry:
    """Call `messages` once in each step. Its draws are the same whatever the control does."""

    def __init__(self, case: Case, number: int, watched: Ints) -> None:
        self._case, self._number, self._feeder = case, number, case.sites[number].feeder
        self._names = [meter.name for meter in self._feeder.meters]
        self._watched = watched
        self._rng = np.random.default_rng([case.scenario.seed, Purpose.TELEMETRY, number])
        self._on_the_way: defaultdict[int, list[MeasurementsMessage]] = defaultdict(list)
        self._sums = np.zeros((2, len(self._names)))
        # The last intervals before the start have yet to arrive, in part.
        for interval in (-2, -1):
            self._send_interval(interval, past_meter_kw(case, number, interval), None)

    def messages(
        self, step: int, feeder: Measurement, head: Callable[[], Head], meter_kw: Floats
    ) -> list[MeasurementsMessage]:
        """Measure the feeder as it stands before this step's switches. Returns what arrives."""
        voltage_pu = feeder.values[: len(self._names)]
        if step:
            self._sums[0] += meter_kw
            self._sums[1] += voltage_pu
        if step and step % INTERVAL_TICKS == 0:
            self._send_interval(step // INTERVAL_TICKS - 1, *self._sums / INTERVAL_TICKS)
            self._sums[:] = 0
        tick = FIRST_TICK + step
        if step % SCADA_TICKS == 0:
            self._send_soon(step, self._scada(tick, feeder, head()))
        if step % WATCHED_TICKS == 0 and len(self._watched):
            read = self._rounded(self._watched, voltage_pu)
            self._send_soon(step, MeasurementsMessage(tick=tick, voltage_pu=read))
        return self._on_the_way.pop(step, [])

    def _scada(self, tick: int, feeder: Measurement, head: Head) -> MeasurementsMessage:
        true = np.array([head.kva.real, head.kva.imag, abs(head.volts)])
        read = true * (1 + self._rng.uniform(-SCADA_ERROR, SCADA_ERROR, true.shape))
        names = [f"head.{phase}" for phase in "ABC"]
        kw, kvar, volts = (dict(zip(names, row, strict=False)) for row in read.tolist())
        regulators, capacitors = self._feeder.regulators, self._feeder.capacitors
        return MeasurementsMessage(
            tick=tick,
            power_kw=kw,
            power_kvar=kvar,
            primary_v=volts,
            taps={r.name: tap for r, tap in zip(regulators, feeder.taps.tolist(), strict=True)},
            closed={c.name: at for c, at in zip(capacitors, feeder.closed.tolist(), strict=True)},
        )

    def _send_soon(self, step: int, message: MeasurementsMessage) -> None:
        late_ticks = int(np.ceil(self._rng.uniform(*SCADA_DELAY_S) / TICK_S))
        if self._rng.random() >= self._case.conditions.loss:
            self._on_the_way[step + late_ticks].append(message)

    def _send_interval(self, interval: int, meter_kw: Floats, voltage_pu: Floats | None) -> None:
        end = (interval + 1) * INTERVAL_TICKS
        arrival = end + interval_delays(self._case, self._number, interval)
        hours = INTERVAL_TICKS * TICK_S / 3600
        for step in np.unique(arrival[np.isfinite(arrival) & (arrival >= 0)]).tolist():
            meters = np.flatnonzero(arrival == step)
            message = MeasurementsMessage(
                tick=FIRST_TICK + end,
                interval_s=INTERVAL_TICKS * TICK_S,
                energy_kwh=self._rounded(meters, meter_kw * hours),
                voltage_pu={} if voltage_pu is None else self._rounded(meters, voltage_pu),
            )
            self._on_the_way[int(step)].append(message)

    def _rounded(self, meters: Ints, values: Floats) -> dict[str, float | None]:
        names = (self._names[meter] for meter in meters.tolist())
        return dict(zip(names, values[meters].round(DIGITS).tolist(), strict=True))
