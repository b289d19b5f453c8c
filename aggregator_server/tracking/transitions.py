"""A_s at any outdoor temperature, and the file that keeps it."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from aggregator_server.tracking.reference_fleet import reference_transitions
from device.wire import MAX_INTERVALS
from feedersafe.arrays import Floats
from feedersafe.inputs.settings import Settings
from feedersafe.system.files import write_atomic

_Probability = Annotated[float, Field(ge=0, le=1)]


class Identified(Settings):
    """A_s at one outdoor temperature."""

    outdoor_c: float = Field(ge=-100, le=100)
    #: Each entry that is not zero: from which bin, to which bin, and with what probability.
    #: Bins count from 1, as in the paper.
    moves: tuple[tuple[int, int, _Probability], ...]

    @classmethod
    def of(cls, outdoor_c: float, matrix: Floats) -> Self:
        moves = ((int(j) + 1, int(i) + 1, float(matrix[i, j])) for j, i in np.argwhere(matrix.T))
        return cls(outdoor_c=outdoor_c, moves=tuple(moves))

    def matrix(self, intervals: int) -> Floats:
        size = 4 * intervals
        matrix = np.zeros((size, size))
        for source, destination, probability in self.moves:
            if not (1 <= source <= size and 1 <= destination <= size):
                raise ValueError(
                    f"at {self.outdoor_c:g} °C a move goes from bin {source} to {destination}, "
                    f"but {intervals} intervals make bins 1 to {size}"
                )
            matrix[destination - 1, source - 1] += probability
        sums = matrix.sum(axis=0)
        for source in np.flatnonzero(abs(sums - 1) > 1e-6).tolist():
            raise ValueError(
                f"at {self.outdoor_c:g} °C the moves from bin {source + 1} sum to "
                f"{sums[source]:g}, not 1"
            )
        return np.asarray(matrix / sums)


class Transitions(Settings):
    """What `feedersafe identify` saves."""

    format_version: int = 1
    source: str = ""
    intervals: int = Field(ge=1, le=MAX_INTERVALS)
    lockout_s: float = Field(ge=0)
    identified: tuple[Identified, ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _is_a_model(self) -> Self:
        if any(a.outdoor_c >= b.outdoor_c for a, b in pairwise(self.identified)):
            raise ValueError("each [[identified]] should have a higher outdoor_c than the last")
        for one in self.identified:
            one.matrix(self.intervals)
        return self

    def is_for(self, intervals: int, lockout_s: float) -> bool:
        return (self.intervals, self.lockout_s) == (intervals, lockout_s)

    def at(self, outdoor_c: float) -> Floats:
        """A_s, on a straight line between the two nearest outdoor temperatures.

        Beyond those recorded, it changes from the nearest as the reference fleet's does.
        """
        for below, above in pairwise(self.identified):
            if below.outdoor_c <= outdoor_c <= above.outdoor_c:
                past = (outdoor_c - below.outdoor_c) / (above.outdoor_c - below.outdoor_c)
                cool, warm = below.matrix(self.intervals), above.matrix(self.intervals)
                return (1 - past) * cool + past * warm
        nearest = min(self.identified, key=lambda one: abs(one.outdoor_c - outdoor_c))
        now, then = (
            reference_transitions(celsius, self.intervals, self.lockout_s)
            for celsius in (outdoor_c, nearest.outdoor_c)
        )
        matrix = np.maximum(nearest.matrix(self.intervals) + (now - then), 0)
        return np.asarray(matrix / matrix.sum(axis=0))

    def save(self, path: Path) -> None:
        import tomli_w

        # tomli_w would give every number a line of its own.
        text = tomli_w.dumps(self.model_dump(exclude={"identified"}))
        for one in self.identified:
            moves = "".join(f"    {list(move)},\n" for move in one.moves)
            text += f"\n[[identified]]\noutdoor_c = {one.outdoor_c}\nmoves = [\n{moves}]\n"
        write_atomic(path, text)
