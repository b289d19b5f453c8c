"""The fields of a `Population` that make its houses other than the paper's."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from feedersafe.arrays import Floats
from simulator.scenario import Houses
from simulator.setup.homes import gridlabd
from simulator.setup.homes.two_mass import TwoMass
from simulator.setup.homes.units import CURVE_C, Curves, Units, along
from simulator.setup.random_streams import Purpose, stream

#: `houses.gains_share` is of the cooling load at this outdoor temperature.
_GAINS_AT_C = 32.0


def two_mass_parts(
    houses: Houses,
    seed: int,
    r_c_per_kw: Floats,
    thermal_kw: Floats,
    setpoint_c: Floats,
    given: Callable[[str, Floats], Floats],
) -> dict[str, Any]:
    """`given` lays a list of real devices over what is drawn."""
    rng, count = stream(seed, Purpose.BUILDINGS), len(thermal_kw)
    air, mass, coupling, share, coil_lag, sensor_lag = (
        rng.uniform(lowest, highest, count)
        for lowest, highest in (
            houses.air_kwh_per_c,
            houses.mass_kwh_per_c,
            houses.coupling_kw_per_c,
            houses.gains_share,
            houses.coil_lag_s,
            houses.sensor_lag_s,
        )
    )
    # The walls let in as much less as the gains add, so the load is that of the paper's house.
    walls = given("r_c_per_kw", r_c_per_kw / (1 - share))
    gains = np.maximum(_GAINS_AT_C - setpoint_c, 0) / walls * share / (1 - share)
    masses = mass * thermal_kw, coupling * thermal_kw, gains, np.zeros(count)
    return {
        "r_c_per_kw": walls,
        "c_kwh_per_c": given("c_kwh_per_c", air * thermal_kw),
        "two_mass": TwoMass(*masses, coil_lag, sensor_lag),
    }


def gridlabd_parts(thermal_kw: Floats, units: Units, indoor_gains: float) -> dict[str, Any]:
    """`thermal_kw` sets a house's floor area, and GridLAB-D all the rest."""
    floor_ft2 = np.round(thermal_kw * gridlabd.FT2_PER_KW)
    found = gridlabd.survey(floor_ft2, units.heating, CURVE_C)
    nameplate_kw = np.round(along(found.electric_kw, units.rated_c), 3)
    curves = Curves(found.electric_kw / nameplate_kw, found.heat_kw / thermal_kw)
    no_lag = np.zeros(len(floor_ft2))
    gains_kw = indoor_gains * found.gains_kw, indoor_gains * found.mass_gains_kw
    plans = gridlabd.Plans(floor_ft2, np.add(*gains_kw))
    masses = found.mass_kwh_per_c, found.coupling_kw_per_c, *gains_kw
    return {
        "r_c_per_kw": np.round(found.r_c_per_kw, 6),
        "c_kwh_per_c": np.round(found.air_kwh_per_c, 6),
        "electric_kw": nameplate_kw,
        "units": replace(units, curves=curves),
        "two_mass": TwoMass(*masses, no_lag, no_lag, plans),
    }
