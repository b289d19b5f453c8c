"""Stage 4: the operator's own switches, for when thermostats alone would pass a bound.

No hold binds a thermostat, so the operator must switch ahead of them. This is the paper's
mode-count control, with each device weighed by its sensitivity. For each limit:

1. While what may happen SOON passes the bound, switch back the device that helps most and longest.
2. While more is WAITING than the bound allows, switch the most urgent device early, so that its
   lockout is over when the others need the headroom.

The bounds that it keeps are never under the homes' own mean, by (7) of docs/online-safety.md. So it
staggers them, and sheds none.
"""

import math

import numpy as np

from feedersafe.arrays import Bools, FloatRows, Floats, Ints
from feedersafe.native import kernel
from operator_server.online.forecast import Forecast, is_stuck, is_waiting
from operator_server.online.sensitivities import Sensitivities, SparseRows

_NOBODY = -1


def correct_groups(
    forecast: Forecast, limits: Sensitivities, overshoot: FloatRows, least_effect: float
) -> int:
    """Mend the near part of every limit whose row lists its devices. Returns how many it switched.

    `overshoot` has how far SOON and WAITING pass each bound. Devices with under the share
    `least_effect` of a row's largest sensitivity are not worth switching.
    """
    short = np.flatnonzero(((overshoot[0] > 0) | (overshoot[1] > 0)) & ~limits.on_trunk)
    chosen = short, short, limits.starts_harm[short], np.ascontiguousarray(overshoot[:, short])
    return _correct(forecast, limits.near, limits.first_device, *chosen, least_effect)


def correct_shared(
    forecast: Forecast, limit: int, per_kw: Floats, overshoot: Floats, least_effect: float
) -> int:
    """The same for one limit that much of the fleet loads, given each device's sensitivity."""
    devices = np.flatnonzero(per_kw)
    row = SparseRows(
        np.array([0, len(devices)], np.uint32), devices.astype(np.uint32), per_kw[devices]
    )
    starts_harm = np.array([per_kw.max() >= -per_kw.min()])
    chosen = np.array([0]), np.array([limit]), starts_harm, overshoot.reshape(2, 1).copy()
    return _correct(forecast, row, 0, *chosen, least_effect)


@kernel
def _correct(
    forecast: Forecast,
    rows: SparseRows,
    first_device: int,
    chosen: Ints,
    limit: Ints,
    starts_harm: Bools,
    overshoot: FloatRows,
    least_effect: float,
) -> int:
    on, switchable, horizon = forecast.on, forecast.switchable, forecast.horizon
    lockout_s, switches = horizon.lockout_s, 0
    most_soon, most_waiting = np.empty(len(chosen)), np.empty(len(chosen))
    # Limits share devices. So a first round fixes every bound, before a second switches any.
    for turn in range(2 * len(chosen)):
        n = turn % len(chosen)
        first, end = rows.start[chosen[n]], rows.start[chosen[n] + 1]
        entries = range(np.int64(first), np.int64(end))
        harmful, way = starts_harm[n], 1.0 if starts_harm[n] else -1.0
        due_s = forecast.due_s[int(harmful)]
        soon = waiting = locked = least_per_kw = 0.0
        for entry in entries:
            d, per_kw = rows.column[entry] - first_device, way * rows.per_kw[entry]
            adds, in_mode = per_kw * forecast.power_kw[d], on[d] == harmful
            soon += adds * (1.0 if in_mode else forecast.imminent[d])
            waiting += adds * is_waiting(in_mode, due_s[d], lockout_s)
            locked += adds * is_stuck(in_mode, switchable[d], due_s[d], lockout_s)
            least_per_kw = max(least_per_kw, least_effect * per_kw)
        if turn < len(chosen):
            most_soon[n], most_waiting[n] = soon - overshoot[0, n], waiting - overshoot[1, n]
            continue

        while soon > most_soon[n] or waiting > most_waiting[n]:
            relief, urgent, best_merit, soonest_s = _NOBODY, _NOBODY, 0.0, math.inf
            # Step 1 takes any relief that outlasts an order. Step 2 needs one that lasts a lockout.
            lasting_s = horizon.lead_s if soon > most_soon[n] else lockout_s
            for entry in entries:
                d, per_kw = rows.column[entry] - first_device, way * rows.per_kw[entry]
                if not switchable[d] or per_kw <= least_per_kw:
                    continue
                if on[d] == harmful and due_s[d] > lasting_s:
                    # Time beyond a few lockouts counts for less and less.
                    merit = per_kw * due_s[d] / (due_s[d] + 2 * lockout_s)
                    if merit > best_merit:
                        relief, best_merit = entry, merit
                elif is_waiting(on[d] == harmful, due_s[d], lockout_s) and due_s[d] < soonest_s:
                    urgent, soonest_s = entry, due_s[d]

            entry, urgent_adds = relief, 0.0
            if soon <= most_soon[n]:
                if urgent == _NOBODY:
                    break
                d = rows.column[urgent] - first_device
                urgent_adds = way * rows.per_kw[urgent] * forecast.power_kw[d]
                if locked + urgent_adds > min(most_soon[n], most_waiting[n]):
                    break
                if soon + urgent_adds <= most_soon[n]:
                    entry = urgent
            if entry == _NOBODY:
                break

            d = rows.column[entry] - first_device
            on[d], switchable[d], forecast.switched_for[d] = not on[d], False, limit[n]
            forecast.locked_s[d], forecast.imminent[d], switches = lockout_s, 0.0, switches + 1
            forecast.coming[d] = 1.0 * (forecast.due_s[int(not on[d]), d] <= lockout_s)
            adds = way * rows.per_kw[entry] * forecast.power_kw[d]
            if entry == urgent:
                soon, locked, waiting = soon + adds, locked + adds, waiting - adds
            else:
                soon -= adds
                # On real links this relief might arrive after the switch that it is made for.
                if urgent_adds > 0 and horizon.delay_s > 0:
                    break
    return switches
