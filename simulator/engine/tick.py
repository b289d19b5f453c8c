"""The order of a tick, for every kind of run: in one process, in lockstep, or on the wall clock."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from simulator.world.thermostats import Outcome, Readings


class Homes(Protocol):
    def read(self) -> Readings:
        """What the sensors and the occupants present to the thermostats."""

    def respond(self, outcome: Outcome) -> None:
        """Pass the rest of the tick with the relays as they now stand."""


class Devices(Protocol):
    def begin(self, tick: int, readings: Readings) -> object:
        """Take a reading each, so that the reports that are due can go."""

    def act(self) -> Outcome: ...


@contextmanager
def one_tick(tick: int, homes: Homes, devices: Devices) -> Iterator[None]:
    """Devices read and report; the servers have their turn, in the block; then devices act."""
    devices.begin(tick, homes.read())
    yield
    homes.respond(devices.act())
