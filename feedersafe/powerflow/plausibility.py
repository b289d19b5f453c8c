"""Results that no working feeder gives, and where in the model to look."""

import math

import numpy as np

from feedersafe.arrays import Floats
from feedersafe.feeder.model import Feeder
from feedersafe.feeder.notes import MISREAD, PLAUSIBLE_PU, some
from feedersafe.feeder.topology import Topology
from feedersafe.powerflow.engines.gauges import DEAD_PU
from feedersafe.powerflow.measurement import Points

#: Times its rating. Planning models overload a service twofold or so, but not like this.
_PLAUSIBLE_LOADING = 8


def voltage_doubts(feeder: Feeder, voltage_pu: Floats) -> list[str]:
    """A note if a meter's voltage is far out, with the branches that feed only such meters."""
    wild = (voltage_pu > DEAD_PU) & (np.abs(voltage_pu - 1) > PLAUSIBLE_PU)
    if not wild.any():
        return []
    worst = int(np.argmax(wild * np.abs(voltage_pu - 1)))
    meter, tree = feeder.meters[worst], Topology(feeder)
    path = [b for b in tree.path_to_source(meter.bus) if wild[tree.meters_below(b)].all()]
    # A wrong ratio is the likeliest cause, and after it the branch where the trouble starts.
    path.reverse()
    path.sort(key=lambda branch: branch.kind not in ("transformer", "regulator"))
    where = [f"{branch.kind} {branch.name}" for branch in path[:3]]
    off_by_root_3 = abs(abs(math.log(voltage_pu[worst])) - math.log(3) / 2) < 0.08
    hint = (
        "A factor of 1.73 suggests a voltage to ground written as line to line, or the reverse"
        if off_by_root_3
        else "Check the units of voltages, lengths and loads there"
    )
    return [
        f"{feeder.name}: {meter.name} is at {voltage_pu[worst]:.2f} p.u. of {meter.base_v:.0f} V"
        f"{_others(int(wild.sum()))}. {MISREAD}. Look at {some([*where, meter.name], 4)}. {hint}"
    ]


def doubts(feeder: Feeder, points: Points, values: Floats) -> list[str]:
    """`voltage_doubts`, and a note if a line or transformer carries many times its rating."""
    found = voltage_doubts(feeder, values[points.meters])
    loading = values[points.meters.stop :]
    if count := int((loading > _PLAUSIBLE_LOADING).sum()):
        name = points.names[points.meters.stop + int(loading.argmax())]
        found.append(
            f"{feeder.name}: {name} carries {loading.max():.0f} times its rating{_others(count)}."
            f" {MISREAD}. Check the units of its rating, and of the loads that it feeds"
        )
    return found


def _others(count: int) -> str:
    return f", the worst of {count:,}" if count > 1 else ""
