"""Setting aside a device whose word cannot be used, so that it costs only itself.

A server does not switch such a device, and counts it as a plain thermostat of a believable power.
It comes back `PROBATION_TICKS` after its last fault. Each test needs more evidence than a lost or
a late message can give. docs/trackers.md lists them.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from feedersafe.arrays import Bools, FloatRows, Floats, IntRows, Ints
from feedersafe.fleet.contract import DeviceSpec
from feedersafe.fleet.power import PowerEstimator
from feedersafe.ticks import TICK_S, TICKS_PER_HOUR

_MINUTE = TICKS_PER_HOUR // 60
PROBATION_TICKS = 5 * _MINUTE
#: A party that drops the silent does so once they have been absent for this long.
GRACE_TICKS = _MINUTE
#: After this long a silent device is taken to have left, and is no longer named.
LEFT_TICKS = 24 * TICKS_PER_HOUR

#: The last two hold only while they are so, with no probation.
METER, NAMEPLATE, CHATTER, UNHELD, DEAF, NONSENSE, OWN_FAULT, SILENT = range(8)
_REASONS = {
    METER: "its meter read {drawn_kw:.1f} kW on a nameplate of {rated_kw:g} kW",
    NAMEPLATE: "it claimed a nameplate of {rated_kw:g} kW, far from the others'",
    CHATTER: "it switches too often",
    UNHELD: "it ignores holds",
    DEAF: "it ignores commands",
    NONSENSE: "its reports are impossible",
    OWN_FAULT: "it reports a fault",
    SILENT: "it is silent, and left out of the fleet's power",
}

#: An honest device switches at most twice in a lockout. One that keeps up twice that is at fault,
#: once it is this many switches ahead. No thermostat's own cycle is as quick as the longest gap.
_SPARE_SWITCHES, _LONGEST_GAP_S = 5, 30.0
#: A lost report can make one switch look as if it broke a hold, so a few are forgiven.
_SPARE_BREACHES, _BREACH_GAP_TICKS = 2, 10 * _MINUTE
#: So many impossible reports in a row, or minutes with an unheeded command, are a fault.
_NONSENSE_REPORTS, _UNHEEDED_MINUTES = 3, 5
_LONG_AGO = -(10**9)


class Screen:
    """The evidence against each device. Its times are `now`'s, which no clock's jump moves."""

    now: int
    #: The least mean time between an honest device's switches, in ticks.
    switch_gap_ticks: float
    #: A bit for each fault for which it is set aside, and a row of when each is forgiven.
    faults: Ints
    until: IntRows
    #: A row of its nameplate and its meter's reading, when either was last doubted.
    doubted_kw: FloatRows
    #: When its switches, and its breaches of holds, will all have been forgiven.
    switches_due: Floats
    breaches_due: Floats
    #: Its impossible reports in a row.
    nonsense: Ints
    #: Its unheeded commands in a row, and when the last of them was counted.
    unheeded: Ints
    unheeded_at: Ints
    #: One number: when any device last obeyed this server.
    obeyed_at: Ints
    #: For how long each has been absent, where that is kept.
    silent_ticks: Ints

    def __init__(self, devices: int, spec: DeviceSpec) -> None:
        self.now, self.obeyed_at = 0, np.array([_LONG_AGO])
        self.switch_gap_ticks = min(spec.lockout_s / 4, _LONGEST_GAP_S) / TICK_S
        vars(self).update(self._blank(devices))
        self._tick: int | None = None
        self._named, self._reasons = self.faults.copy(), dict[int, str]()

    @staticmethod
    def _blank(devices: int) -> dict[str, NDArray[Any]]:
        counts = "faults", "nonsense", "unheeded", "unheeded_at", "silent_ticks"
        return {
            **{name: np.zeros(devices, np.int64) for name in counts},
            **{name: np.zeros(devices) for name in ("switches_due", "breaches_due")},
            "doubted_kw": np.zeros((devices, 2)),
            "until": np.zeros((devices, OWN_FAULT), np.int64),
        }

    def grow(self, more: int) -> None:
        for name, added in self._blank(more).items():
            setattr(self, name, np.concatenate([getattr(self, name), added]))

    def advance(self, tick: int) -> None:
        passed = 1 if self._tick is None else tick - self._tick
        self.now, self._tick = self.now + (passed if 0 <= passed <= PROBATION_TICKS else 1), tick

    def drop_silent(self, absent: Bools) -> Bools:
        """Call once in each tick. Returns those that are to count for nothing."""
        self.silent_ticks = (self.silent_ticks + 1) * absent
        return self.silent_ticks > GRACE_TICKS

    def reasons(self, own_fault: Bools | bool = False) -> dict[int, str]:
        """Why each device that is set aside is so. It is the same object until that changes."""
        silent = (self.silent_ticks > GRACE_TICKS) & (self.silent_ticks < LEFT_TICKS)
        faults = self.faults | own_fault * (1 << OWN_FAULT) | silent * (1 << SILENT)
        if not np.array_equal(faults, self._named):
            self._named = faults
            self._reasons = {d: self._reason(d) for d in np.flatnonzero(faults).tolist()}
        return self._reasons

    def _reason(self, d: int) -> str:
        texts = (text for fault, text in _REASONS.items() if self._named[d] >> fault & 1)
        rated_kw, drawn_kw = self.doubted_kw[d]
        return ", and ".join(texts).format(rated_kw=rated_kw, drawn_kw=drawn_kw)


def set_aside(screen: Screen, d: int, fault: int) -> None:
    """For kernels, as are all below."""
    screen.faults[d] |= 1 << fault
    screen.until[d, fault] = screen.now + PROBATION_TICKS


def note_switch(screen: Screen, d: int) -> None:
    if _is_too_often(screen.switches_due, d, screen.now, screen.switch_gap_ticks, _SPARE_SWITCHES):
        set_aside(screen, d, CHATTER)


def note_breach(screen: Screen, d: int) -> None:
    """It has obeyed the aggregator against a hold, or with no lease."""
    if _is_too_often(screen.breaches_due, d, screen.now, _BREACH_GAP_TICKS, _SPARE_BREACHES):
        set_aside(screen, d, UNHELD)


def _is_too_often(due: Floats, d: int, now: int, gap_ticks: float, spare: int) -> bool:
    """A leaky bucket: each time adds `gap_ticks` to a debt that the passing of time repays."""
    debt_ticks = max(due[d] - now, 0.0) + gap_ticks
    due[d] = now + min(debt_ticks, (spare + 1) * gap_ticks)
    return bool(debt_ticks > spare * gap_ticks)


def note_unheeded(screen: Screen, d: int) -> None:
    """A command has had no answer. If no device obeys, the fault is not this one's."""
    if screen.now - screen.obeyed_at[0] <= _MINUTE <= screen.now - screen.unheeded_at[d]:
        screen.unheeded[d], screen.unheeded_at[d] = screen.unheeded[d] + 1, screen.now
        if screen.unheeded[d] >= _UNHEEDED_MINUTES:
            set_aside(screen, d, DEAF)


def note_nonsense(screen: Screen, d: int) -> None:
    screen.nonsense[d] += 1
    if screen.nonsense[d] >= _NONSENSE_REPORTS:
        set_aside(screen, d, NONSENSE)


def note_doubts(screen: Screen, power: PowerEstimator, d: int) -> None:
    """After `estimate_power`, for a device that has just spoken."""
    if power.odd_nameplate[d] or power.odd_meter[d]:
        set_aside(screen, d, NAMEPLATE if power.odd_nameplate[d] else METER)
        screen.doubted_kw[d, 0] = power.rated_kw[d]
        screen.doubted_kw[d, 1] = power.rated_kw[d] * power.measured[d, 0]


def release(screen: Screen) -> None:
    """Forgive each fault whose time is up."""
    for d in range(len(screen.faults)):
        if screen.faults[d]:
            for fault in range(OWN_FAULT):
                if screen.until[d, fault] <= screen.now:
                    screen.faults[d] &= ~(1 << fault)
