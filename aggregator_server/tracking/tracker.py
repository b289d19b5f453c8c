"""What a tracker is: a pure object, with observations in and commands out."""

import math
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from device import wire
from feedersafe.arrays import Floats, Ints, as_indices, no_indices
from feedersafe.fleet.state import FleetState
from feedersafe.fleet.summary import Summary

UNBOUNDED = (-math.inf, math.inf)


@dataclass(frozen=True)
class FleetFacts:
    """What an aggregator knows of its fleet from enrolment alone."""

    devices: int
    baseline_kw: float
    #: The mean electric power of an air conditioner that is running.
    mean_power_kw: float
    lockout_s: float = 120.0
    #: The longest that a message to or from a device takes.
    max_delay_s: float = 0.0
    #: The most that its contracts let it move the fleet in one tick.
    ramp_kw: float = math.inf


@dataclass(frozen=True)
class Observation:
    tick: int
    #: The power wanted once this tick's switches are made.
    target_kw: float
    #: The fleet's power before them.
    total_kw: float
    outdoor_c: float
    #: None without communication.
    summary: Summary | None = None
    #: None unless the tracker `sees_devices`.
    fleet: FleetState | None = None
    #: The least and the most that a target can be, at the signal's two ends.
    band_kw: tuple[float, float] = UNBOUNDED


@dataclass(frozen=True)
class Commands:
    """Switches for single devices, by index into the fleet, or one broadcast."""

    switch_on: Ints = field(default_factory=no_indices)
    switch_off: Ints = field(default_factory=no_indices)
    #: A probability of switching per unlocked bin: off, cold to warm; then on, warm to cold.
    bin_probabilities: Floats | None = None
    #: One probability for all: positive switches on, negative switches off.
    signed_probability: float | None = None

    def __post_init__(self) -> None:
        for name in ("switch_on", "switch_off"):
            object.__setattr__(self, name, as_indices(getattr(self, name)))

    def broadcast(self) -> tuple[int, tuple[int, ...]] | None:
        """The broadcast's kind and fields, as `wire.encode` takes them."""
        if self.bin_probabilities is not None:
            scaled = np.rint(np.clip(self.bin_probabilities, 0, 1) * wire.CERTAIN)
            return wire.BINS, tuple(scaled.astype(int).tolist())
        if self.signed_probability is not None:
            return wire.SIGNED, (round(min(max(self.signed_probability, -1), 1) * wire.CERTAIN),)
        return None


class Tracker(Protocol):
    @property
    def sees_devices(self) -> bool:
        """True to get device reports and command single devices; False for the total alone."""

    def decide(self, observation: Observation) -> Commands: ...


class NoTracker:
    """Leaves every device to its thermostat."""

    sees_devices = False

    def decide(self, observation: Observation) -> Commands:
        return Commands()
