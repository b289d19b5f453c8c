"""GridLAB-D's own `house` objects, with our thermostats on their relays."""

import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats
from feedersafe.errors import InputError, RunError
from feedersafe.ticks import TICK_S
from simulator.setup.homes.per_house import PerHouse

#: GridLAB-D's default house has 2,500 ft², and a unit of 48,000 Btu/h.
FT2_PER_KW = 2500 / 14.07
_BTU_PER_KWH = 3412.14
_F_PER_C = 1.8

_MODEL = """#set randomseed=1
clock {{
  timezone UTC0;
  starttime '2020-07-16 13:00:00';
  stoptime '2021-07-16 13:00:00';
}}
module tape;
module climate;
module residential {{
  {enduses}
}}
// It has no sun, but without a place the solar gain is not a number.
object climate {{
  name weather;
  latitude 40;
  longitude 0;
  temperature {outdoor_f};
}}
{houses}
// Without a recorder, a step runs on to the houses' next event.
object recorder {{
  parent h0;
  property air_temperature;
  interval {tick_s:g};
  file "{nowhere}";
}}
"""
_HOUSE = """object house {{
  name h{};
  floor_area {};
  thermostat_control NONE;
  air_temperature {};
  mass_temperature {};
}}
"""
_GAINS = """object ZIPload {{
  parent h{};
  base_power {};
  heatgain_fraction 1;
  power_fraction 1;
  power_pf 1;
}}
"""


def _fahrenheit(celsius: Any) -> Any:
    return celsius * _F_PER_C + 32


@dataclass(frozen=True)
class Plans(PerHouse):
    floor_ft2: Floats
    #: Steady heat from indoors. Without it, that follows GridLAB-D's schedules.
    gains_kw: Floats | None = None


class GridlabdHouses:
    """One running model, in a process of GridLAB-D's that ends when this object does."""

    def __init__(
        self, plans: Plans, air_c: Floats, mass_c: Floats, outdoor_c: float, heating: bool
    ) -> None:
        try:
            import gridlabd
        except ImportError:
            raise InputError(
                "houses.model=gridlabd needs GridLAB-D: pip install 'feedersafe[gridlabd]'"
            ) from None
        floor_ft2, gains_kw = plans.floor_ft2, plans.gains_kw
        self._names = [f"h{house}" for house in range(len(floor_ft2))]
        self._mode = "HEAT" if heating else "COOL"
        self._on, self._outdoor_c = np.zeros(len(floor_ft2), bool), outdoor_c
        rows = zip(floor_ft2, _fahrenheit(air_c), _fahrenheit(mass_c), strict=True)
        objects = [_HOUSE.format(house, *row) for house, row in enumerate(rows)]
        if gains_kw is not None:
            objects += [_GAINS.format(house, kw) for house, kw in enumerate(gains_kw)]
        text = _MODEL.format(
            enduses="" if gains_kw is None else "implicit_enduses NONE;",
            outdoor_f=_fahrenheit(outdoor_c),
            houses="".join(objects),
            tick_s=TICK_S,
            nowhere=os.devnull,
        )
        self._engine = gridlabd.GridLabD()
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "houses.glm")).write_text(text)
            self._call("load", str(path))
            self._call("setup_after_load")
        self._call("set_time_step", int(TICK_S))

    def step(self, on: Bools, outdoor_c: float) -> None:
        """Pass one tick. GridLAB-D takes up the relays and the weather at its end."""
        for house in np.flatnonzero(on != self._on).tolist():
            mode = self._mode if on[house] else "OFF"
            self._call("set_property", self._names[house], "system_mode", mode)
        if outdoor_c != self._outdoor_c:
            self._call("set_property", "weather", "temperature", float(_fahrenheit(outdoor_c)))
        self._on, self._outdoor_c = on.copy(), outdoor_c
        self._call("step")

    def read(self, name: str) -> Floats:
        """A property of every house, in GridLAB-D's unit."""
        values = self._call("get_properties_by_class", "house", name)
        return np.array([values[house] for house in self._names], np.float64)

    @property
    def air_c(self) -> Floats:
        return (self.read("air_temperature") - 32) / _F_PER_C

    def _call(self, method: str, *arguments: object) -> Any:
        try:
            result = getattr(self._engine, method)(*arguments)
            status = result[0] if isinstance(result, tuple) else result
            if isinstance(status, dict) or not status:
                return result
            errors = [m["message"] for m in self._engine.get_messages() if m["type"] == "ERROR"]
        except RuntimeError as error:
            errors = [str(error)]
        raise RunError(
            f"GridLAB-D failed in {method}: {errors[-1] if errors else 'no cause given'}"
        )


@dataclass(frozen=True)
class Survey:
    """What GridLAB-D makes of houses of given sizes: enough to find their steady state."""

    r_c_per_kw: Floats
    air_kwh_per_c: Floats
    mass_kwh_per_c: Floats
    coupling_kw_per_c: Floats
    gains_kw: Floats
    mass_gains_kw: Floats
    #: A row for each outdoor temperature asked for: what a running unit draws, and its heat.
    electric_kw: FloatRows
    heat_kw: FloatRows


def survey(floor_ft2: Floats, heating: bool, outdoors_c: Floats) -> Survey:
    """The gains are those of GridLAB-D's schedules at 13:00 on a weekday in July."""
    indoors_c = np.full(len(floor_ft2), 22.0)
    model = GridlabdHouses(Plans(floor_ft2), indoors_c, indoors_c, float(outdoors_c[0]), heating)
    electric_kw, heat_kw = [], []
    for outdoor_c in outdoors_c.tolist():
        model.step(np.ones(len(floor_ft2), bool), outdoor_c)
        electric_kw.append(model.read("hvac_load"))
        heat_kw.append(model.read("Qh") / _BTU_PER_KWH)
    loss, air, mass, coupling = (
        model.read(name) * _F_PER_C / _BTU_PER_KWH
        for name in ("UA", "air_heat_capacity", "mass_heat_capacity", "mass_heat_coeff")
    )
    gains_kw, to_mass = model.read("Qi") / _BTU_PER_KWH, model.read("mass_internal_gain_fraction")
    gains = gains_kw * (1 - to_mass), gains_kw * to_mass
    return Survey(1 / loss, air, mass, coupling, *gains, np.array(electric_kw), np.array(heat_kw))
