"""Harm: the depth past a limit times seconds, summed over elements and ticks."""

from collections.abc import Iterable
from typing import NamedTuple

from feedersafe.powerflow.limits import KINDS, Kind, Violation

#: Control has worsened a pre-existing violation if it raised its harm by more than this share.
WORSENED_SHARE = 0.1


class Harm(NamedTuple):
    controlled: float
    uncontrolled: float


class Worsened(NamedTuple):
    """One pre-existing violation, in the run and with no control."""

    controlled: Violation
    uncontrolled: Violation


def harm_by_kind(violations: Iterable[Violation]) -> dict[Kind, float]:
    harm = dict.fromkeys(KINDS, 0.0)
    for violation in violations:
        harm[violation.kind] += violation.harm
    return harm


def total_harm(violations: Iterable[Violation]) -> float:
    """The plain sum of all kinds, each in per unit times seconds."""
    return sum((violation.harm for violation in violations), 0.0)
