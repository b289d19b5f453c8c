"""From this tick's headroom to every device's hold: who is tried for a permit, and when.

A device is held against its next switch unless it has a permit. Starts and stops are tried by
turns, so that neither direction takes the headroom that the other lacks. Within each, a permit that
stands goes before a new one. Loads that do not wear go next, so that the aggregator can spare its
compressors, and then the device whose thermostat would make the switch soonest.

On real links a withdrawn permit may still be used until its device confirms the hold. So a permit
that is chosen is given only once it fits beside those that are still at stake.
"""

import numpy as np

from device import wire
from feedersafe.arrays import Bools, Floats, Ints
from feedersafe.fleet.loads import NEVER_S, LoadTable
from feedersafe.ticks import TICK_S
from operator_server.online.admission import Refusals, admit, exposure
from operator_server.online.forecast import NO_LIMIT, Forecast
from operator_server.online.headroom import ALL, Headroom
from operator_server.online.sensitivities import Sensitivities
from operator_server.online.tuning import Tuning

_LONG_AGO = -(10**9)
_ROUNDING = 1e-9


class Permits:
    def __init__(self, devices: int, tuning: Tuning) -> None:
        self._tuning, self._tick = tuning, 0
        self.hold = np.full(devices, wire.BLOCKED)
        #: The devices whose permits fit, though some may be waiting for theirs; and their modes
        #: then.
        self._chosen, self._chosen_on = np.zeros((2, devices), bool)
        #: When each device last lost a permit, and when the operator last switched it.
        self._withdrawn_tick, self._switched_tick = np.full((2, devices), _LONG_AGO)
        self._turn = np.arange(devices) % tuning.retry_ticks

    def settle(
        self,
        limits: Sensitivities,
        headroom: Headroom,
        table: LoadTable,
        forecast: Forecast,
        free: Bools,
        in_force: Ints | None,
    ) -> Refusals:
        """Set every `hold`. Only `free` devices get permits. `in_force` is as in a `Situation`."""
        tuning, on, horizon = self._tuning, forecast.on, forecast.horizon
        self._tick += 1
        self._switched_tick[forecast.switched_for != NO_LIMIT] = self._tick
        against, switch_kw = _against(on), self._switch_kw(forecast)
        held = self.hold & against != 0
        had = np.where(on == self._chosen_on, self._chosen, ~held)
        rested = self._withdrawn_tick <= self._tick - tuning.cooldown_s / TICK_S
        its_turn = (self._turn == self._tick % tuning.retry_ticks) | (self.hold == wire.BLOCKED)
        asking = table.present & free & (had | rested & its_turn)
        able = table.ready & (forecast.locked_s <= horizon.lead_s)

        rank_s = table.next_due_s + NEVER_S * (2 * ~had - ~table.wears)
        order = _by_turns(asking & able, on, rank_s)
        asked_kw = np.where(had, switch_kw, switch_kw / tuning.fill)
        first = admit(limits, order, asked_kw, headroom)
        chosen = asking & able & (first.limit == NO_LIMIT)

        at_stake, waiting = chosen, order[:0]
        if in_force is not None:
            unheld = _unheld(table, forecast, in_force)
            waiting = order[(chosen & held & ~unheld)[order]]
            # An order of the operator's own that is still on its way has made no headroom yet.
            on_its_way = self._switched_tick >= self._tick - 2 * horizon.delay_s / TICK_S
            at_stake = chosen & ~held | unheld | on_its_way
        # A device that could not obey yet takes only what is left, so its hold has time to arrive.
        unable = asking & ~able
        order = np.concatenate([waiting, *map(np.flatnonzero, (unable & had, unable & ~had))])
        left = headroom.less(*exposure(limits, np.flatnonzero(at_stake), switch_kw))
        second = admit(limits, order, switch_kw, left)

        permitted = asking & (first.limit == NO_LIMIT) & (second.limit == NO_LIMIT)
        self._chosen, self._chosen_on = chosen | permitted, on
        self._withdrawn_tick[had & ~self._chosen & (table.was_on == on)] = self._tick
        self.hold = np.where(table.present & free, against * ~permitted, wire.BLOCKED)
        return Refusals(np.maximum(first.limit, second.limit), first.near | second.near)

    def are_confirmed(
        self,
        limits: Sensitivities,
        headroom: Headroom,
        table: LoadTable,
        forecast: Forecast,
        in_force: Ints,
        one_device: Floats,
    ) -> bool:
        """Whether (8) holds for every device that has not confirmed a hold.

        A thermostat could switch one device anyway, so each part of each limit is allowed one more.
        """
        switch_kw, allowance = self._switch_kw(forecast), self._tuning.model_allowance
        unheld = np.flatnonzero(_unheld(table, forecast, in_force))
        near, far = exposure(limits, unheld, switch_kw)
        far -= limits.far_per_kw * abs(switch_kw).max()
        over_near = near - allowance * one_device > np.maximum(headroom.near, 0) + _ROUNDING
        return not (over_near | (far > np.maximum(headroom.far(near)[ALL], 0) + _ROUNDING)).any()

    def _switch_kw(self, forecast: Forecast) -> Floats:
        return self._tuning.model_allowance * forecast.power_kw * (1 - 2 * forecast.on)


def _against(on: Bools) -> Ints:
    return np.where(on, wire.NO_OFF, wire.NO_ON)


def _unheld(table: LoadTable, forecast: Forecast, in_force: Ints) -> Bools:
    """The devices that may obey the aggregator, whatever they have been told."""
    unlocked = table.controllable & (table.locked_s <= forecast.horizon.lead_s)
    unlocked &= forecast.on == table.was_on
    return (in_force & _against(forecast.on) == 0) & (unlocked | ~table.present)


def _by_turns(devices: Bools, on: Bools, rank: Floats) -> Ints:
    """The first start, the first stop, the second start, and so on."""
    starts, stops = (np.flatnonzero(devices & (on == mode)) for mode in (False, True))
    queues = starts[rank[starts].argsort(kind="stable")], stops[rank[stops].argsort(kind="stable")]
    places = np.concatenate([np.arange(len(starts)), np.arange(len(stops))])
    return np.concatenate(queues)[places.argsort(kind="stable")]
