"""Taking some of the houses out of a record of them all."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from feedersafe.arrays import Ints


@dataclass(frozen=True)
class PerHouse:
    """A record whose arrays all have one entry per house along their last axis."""

    def take(self, houses: Ints) -> Self:
        taken: dict[str, Any] = {}
        for field in fields(self):
            if isinstance(value := getattr(self, field.name), np.ndarray):
                taken[field.name] = np.ascontiguousarray(value[..., houses])
            elif isinstance(value, PerHouse):
                taken[field.name] = value.take(houses)
        return replace(self, **taken)
