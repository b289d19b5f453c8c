"""What a solved feeder shows, and what the operator's meters send."""

from dataclasses import dataclass

from feedersafe.arrays import Bools, Complexes, Floats, Ints


@dataclass(frozen=True)
class Points:
    """The measured points of a feeder, in the order of `Measurement.values`.

    First every meter, as in `Feeder.meters`; then every conductor of every rated line; then every
    rated transformer.
    """

    #: The meter's or transformer's name, or the line's name and conductor, such as `ol_301.C`.
    names: tuple[str, ...]
    meters: slice
    lines: slice
    transformers: slice
    #: Each point's index in `Feeder.branches`, or -1 for a meter.
    branch: Ints
    #: A line conductor's primary phase (`A`, `B` or `C`); empty for the other points.
    phases: tuple[str, ...]


@dataclass(frozen=True)
class Measurement:
    #: Per point: a meter's voltage in p.u., a line's current over its rating, or a transformer's
    #: apparent power over its rating.
    values: Floats
    #: As in `Feeder.regulators`: the tap in this solution, and the voltage that it senses.
    taps: Ints
    regulator_v: Floats
    #: As in `Feeder.capacitors`: the switch in this solution, and the quantity that it senses.
    closed: Bools
    capacitor_reading: Floats


@dataclass(frozen=True)
class Head:
    """Per phase of the source: its voltage to ground, and the power that it gives the feeder."""

    volts: Complexes
    kva: Complexes


def from_readings(readings: Floats, taps: Ints, closed: Bools) -> Measurement:
    """Split what an engine read: the points, then the regulators, then the capacitors."""
    capacitors = len(readings) - len(closed)
    regulators = capacitors - len(taps)
    return Measurement(
        readings[:regulators], taps, readings[regulators:capacitors], closed, readings[capacitors:]
    )
