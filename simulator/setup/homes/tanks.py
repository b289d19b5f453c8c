"""The homes' electric water heaters: their sizes and settings, which no server is told."""

from dataclasses import dataclass

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats, Ints
from simulator.setup.random_streams import Purpose, stream

SENSORS = 3
#: The share of homes with one to five occupants, and the tank that each has as a rule.
_HOUSEHOLDS = (0.26, 0.35, 0.16, 0.14, 0.09)
_LITRES = (150.0, 150.0, 190.0, 190.0, 250.0)
#: A tank of 190 litres loses this much. Others go by their surface.
_LOSS_W_PER_K = 2.2


@dataclass(frozen=True)
class TankPlans:
    """One entry for each tank."""

    occupants: Ints
    litres: Floats
    #: Of each of its two elements, of which one runs at a time.
    element_kw: Floats
    #: Its own thermostats cut out at the setting, and cut in `differential_c` under it.
    setting_c: Floats
    differential_c: Floats
    loss_w_per_k: Floats
    #: The air around it, and the cold water's yearly mean.
    ambient_c: Floats
    mains_c: Floats
    #: What each sensor reads too high, from the lowest up.
    sensor_error_c: FloatRows
    #: Its board has a power meter.
    metered: Bools

    def __len__(self) -> int:
        return len(self.litres)

    @classmethod
    def draw(cls, count: int, seed: int, metered_share: float = 0.0) -> "TankPlans":
        rng = stream(seed, Purpose.TANKS)
        occupants = 1 + rng.choice(len(_HOUSEHOLDS), count, p=_HOUSEHOLDS)
        litres = np.take(_LITRES, occupants - 1) + rng.choice([0, 40], count, p=[0.7, 0.3])
        return cls(
            occupants=occupants,
            litres=litres,
            element_kw=rng.choice([3.8, 4.5, 5.5], count, p=[0.1, 0.8, 0.1]),
            setting_c=rng.triangular(49, 52, 60, count),
            differential_c=rng.uniform(4, 8.5, count),
            loss_w_per_k=_LOSS_W_PER_K * (litres / 190) ** (2 / 3) * rng.uniform(0.7, 1.3, count),
            ambient_c=rng.uniform(16, 24, count),
            mains_c=rng.uniform(13, 15, count),
            sensor_error_c=rng.uniform(-0.5, 0.5, (SENSORS, count)),
            metered=rng.random(count) < metered_share,
        )
