"""A service transformer's hot spot and loss of life, by the loading guide IEEE C57.91.

With K its load over its nameplate, and θa the air's temperature:

    (1) τo dθo/dt = θa + Δθo · ((1 + R K²) / (1 + R))^n − θo      the top oil
    (2) τw dΔ/dt  = Δθh · K^2m − Δ                                the winding's rise over it
    (3) θ = θo + Δ                                                the hot spot
    (4) F = exp(15000/383 − 15000/(θ + 273))                      hours of life used in an hour

No feeder model holds thermal data, so every transformer is taken to be a typical pole-mounted one.
"""

import math

import numpy as np

from feedersafe.arrays import Floats

#: Δθo and Δθh, at the nameplate's load.
TOP_OIL_RISE_K, HOT_SPOT_RISE_K = 55.0, 25.0
#: R, the load losses at the nameplate's load over those with none.
LOSS_RATIO = 4.3
#: n and 2m.
OIL_EXPONENT, WINDING_EXPONENT = 0.8, 1.6
#: τo and τw.
OIL_TIME_S, WINDING_TIME_S = 180 * 60.0, 4 * 60.0
#: Insulation lasts this long at this hot spot, where F is 1.
NORMAL_LIFE_H, NORMAL_HOT_SPOT_C = 180_000.0, 110.0
#: A hotter spot with no control more likely shows a wrong rating or load than a real transformer.
UNLIKELY_HOT_SPOT_C = 200


def ageing_rate(hot_spot_c: Floats) -> Floats:
    """Equation (4)."""
    return np.exp(15000 / (NORMAL_HOT_SPOT_C + 273) - 15000 / (hot_spot_c + 273))


class TransformerHeat:
    """The temperatures of several transformers, and the life that they have used.

    `earlier` is their loading before the start, as rows of `row_s` each. Before those rows, each
    has carried its `usual` loading for long enough to settle.
    """

    def __init__(self, usual: Floats, earlier: Floats, row_s: float, ambient_c: float) -> None:
        self.top_oil_c, self._winding_k = _settled(usual, ambient_c)
        for loading in earlier:
            self._follow(loading, ambient_c, row_s)
        #: Since the start: the highest hot spot, and the hours of life used.
        self.hottest_c = self.hot_spot_c
        self.ageing_h = np.zeros(len(usual))
        self._rate = ageing_rate(self.hot_spot_c)

    @property
    def hot_spot_c(self) -> Floats:
        return self.top_oil_c + self._winding_k

    def carry(self, loading: Floats, ambient_c: float, seconds: float) -> None:
        """Pass a time, short beside τw, in which `loading` is the root mean square of K."""
        self._follow(loading, ambient_c, seconds)
        hot_spot_c, before = self.hot_spot_c, self._rate
        self._rate = ageing_rate(hot_spot_c)
        self.ageing_h = self.ageing_h + (before + self._rate) / 2 * seconds / 3600
        self.hottest_c = np.maximum(self.hottest_c, hot_spot_c)

    def _follow(self, loading: Floats, ambient_c: float, seconds: float) -> None:
        """The exact solution of (1) and (2) for a steady load."""
        oil_c, winding_k = _settled(loading, ambient_c)
        oil_left, winding_left = (math.exp(-seconds / tau) for tau in (OIL_TIME_S, WINDING_TIME_S))
        self.top_oil_c = oil_c + (self.top_oil_c - oil_c) * oil_left
        self._winding_k = winding_k + (self._winding_k - winding_k) * winding_left


def _settled(loading: Floats, ambient_c: float) -> tuple[Floats, Floats]:
    """Where θo and Δ end up under a steady load."""
    losses = (1 + LOSS_RATIO * loading**2) / (1 + LOSS_RATIO)
    oil_c = ambient_c + TOP_OIL_RISE_K * losses**OIL_EXPONENT
    return oil_c, HOT_SPOT_RISE_K * loading**WINDING_EXPONENT
