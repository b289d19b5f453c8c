"""The choice of devices to block or to bound, by their effect on each constraint.

For each constraint at risk, devices join its set by how much they contribute to the violation,
until the forecast shows none. Then every device that the forecast can spare leaves again.

While a set is being chosen, each blocked device is a group of its own.
"""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from feedersafe.arrays import Floats, Ints
from operator_server.offline.hindsight import Forecast
from operator_server.offline.safety_plan import Group

#: A device is downstream of a line or transformer, or at a meter's own service, if its
#: sensitivity is at least this share of the largest.
_NEARBY_SHARE = 0.4
#: A constraint with no more nearby devices than this is local.
_MAX_LOCAL = 32
#: A bounded group is preferred to blocking if it takes at most this many more devices.
_BOUNDED_ALLOWANCE = 2
#: Limits on the work: the largest group to model, the largest to model with no sign that it will
#: do, the samples on which to compare devices, and the devices to compare on an average.
_MAX_BOUNDED = 64
_SMALL_GROUP = 6
_TELLING_SAMPLES = 160
_MAX_AVERAGED = 256


def contribution_order(forecast: Forecast, which: int) -> Ints:
    """Every device, from the one that moves a constraint most per kW.

    On a radial feeder this is the paper's order. For a line or transformer it is the devices
    downstream, the farthest first, since their current brings the most losses with it. For a
    voltage it is those at the meter or beyond it, and then those on the way to the substation.
    """
    pull = _pull(forecast, which)
    # Devices on one meter pull alike, and the largest goes first.
    return np.lexsort((-forecast.foresight.power_kw, -pull))


def nearby(forecast: Forecast, which: int) -> Ints:
    """The start of `contribution_order`: the devices that act on a constraint directly."""
    pull = _pull(forecast, which)
    count = np.count_nonzero((pull > 0) & (pull >= _NEARBY_SHARE * pull.max()))
    return contribution_order(forecast, which)[:count]


def relieve(forecast: Forecast, which: int, target: float, pinned: Collection[int] = ()) -> bool:
    """Add to the forecast's groups until a constraint's excess is at most `target`.

    Returns False, and changes nothing, if that cannot be done. `pinned` devices stay blocked.
    """
    chosen = _by_blocking(forecast, which, target)
    if forecast.foresight.model is not None:
        # A bound cuts peaks. It does little for an hourly average, so there it earns no allowance.
        averaged = forecast.constraints[which].kind == "transformer"
        most = len(forecast.foresight.power_kw)
        if chosen is not None:
            most = _size(chosen) + (0 if averaged else _BOUNDED_ALLOWANCE)
        chosen = _by_bounding(forecast, which, target, most, pinned) or chosen
    if chosen is not None:
        forecast.adopt(chosen)
    return chosen is not None


def block_nearest(forecast: Forecast, which: int, count: int) -> tuple[Group, ...]:
    """The groups with the first `count` devices of `contribution_order` blocked, and unbounded."""
    constraint = forecast.constraints[which]
    chosen = contribution_order(forecast, which)[:count].tolist()
    groups = _unbound(forecast.groups, set(chosen))
    held = _held(groups)
    new = (Group((d,), constraint.point, constraint.side) for d in chosen if d not in held)
    return (*groups, *new)


def steady(forecast: Forecast, caution: float) -> None:
    """Block more at each local constraint that the scatter between passes could break.

    A tracker that switches at random breaks a few other services in each pass. To wait for each
    would take many passes, so the worst pass plus `caution` standard deviations must fit.
    """
    for which, constraint in enumerate(forecast.constraints):
        devices = nearby(forecast, which).tolist()
        for device in devices if len(devices) <= _MAX_LOCAL else ():
            worst = forecast.excess[which].reshape(forecast.passes, -1).max(axis=1)
            if worst.max() + caution * worst.std() <= 0:
                break
            if device not in _held(forecast.groups):
                blocked = Group((device,), constraint.point, constraint.side)
                forecast.adopt((*forecast.groups, blocked))


def prune(forecast: Forecast, targets: Floats, pinned: Collection[int] = (), keep: int = 0) -> None:
    """Free the devices that no constraint needs to stay at its target, the last to join first.

    It stops once no more than `keep` are held.
    """
    allowed = np.maximum(targets, forecast.excess.max(axis=1))
    for group in forecast.groups[::-1]:
        if _size(forecast.groups) <= keep:
            return
        if any(device in pinned for device in group.devices):
            continue
        others = tuple(g for g in forecast.groups if g != group)
        # One device moves a constraint by its weight at most, so most need no second look.
        reach = np.abs(forecast.weights[:, list(group.devices)]).sum(axis=1)
        exposed = np.flatnonzero(forecast.excess.max(axis=1) + reach > allowed)
        for smaller in _smaller(forecast, group):
            worst = forecast.excess_with((*others, *smaller), exposed).max(axis=1)
            if (worst <= allowed[exposed]).all():
                forecast.adopt((*others, *smaller))
                break


def _by_blocking(forecast: Forecast, which: int, target: float) -> tuple[Group, ...] | None:
    """The groups, with one more device blocked at a time: the one that takes most off the peaks."""
    constraint, only = forecast.constraints[which], np.array([which])
    candidates = _candidates(forecast, which)
    excess, everywhere = forecast.excess[which] - target, np.arange(forecast.excess.shape[1])
    groups = list(forecast.groups)
    while excess.max() > 0 and len(candidates):
        rows = _peaks(excess)
        after = excess[rows] + forecast.blocking_effects(which, candidates, rows)
        remaining = np.square(np.maximum(after, 0)).sum(axis=1)
        best = int(remaining.argmin())
        if remaining[best] >= np.square(np.maximum(excess[rows], 0)).sum():
            break
        excess += forecast.blocking_effects(which, candidates[[best]], everywhere)[0]
        groups.append(Group((int(candidates[best]),), constraint.point, constraint.side))
        candidates = np.delete(candidates, best)
    if excess.max() <= 0:
        return tuple(groups)
    # No one device helps further, but all the nearest together may.
    for count in _sizes(1, len(nearby(forecast, which))):
        together = block_nearest(forecast, which, count)
        if (
            _size(together) > _size(forecast.groups)
            and forecast.excess_with(together, only).max() <= target
        ):
            return together
    return None


def _by_bounding(
    forecast: Forecast, which: int, target: float, most: int, pinned: Collection[int]
) -> tuple[Group, ...] | None:
    """The groups with the fewest nearby devices under one bound, if they hold at most `most`."""
    constraint, only, before = forecast.constraints[which], np.array([which]), forecast.groups
    devices = [device for device in nearby(forecast, which).tolist() if device not in pinned]
    for count in _sizes(2, min(len(devices), _MAX_BOUNDED)):
        members, others = _gathered(before, devices[:count], constraint.side)
        group = Group(members, constraint.point, constraint.side)
        if _size((*others, group)) > most or len(members) > _MAX_BOUNDED:
            break
        if len(members) < 2:
            continue
        whole = count == len(devices)
        if not (whole or count <= _SMALL_GROUP or _promising(forecast, which, group, target)):
            continue
        if (bounded := forecast.foresight.bounded(group)) is None:
            continue
        if forecast.excess_with((*others, bounded), only).max() <= target:
            return (*others, bounded)
        if whole:
            # All that are near are not enough, so block some that are further off as well.
            forecast.adopt((*others, bounded))
            completed = _by_blocking(forecast, which, target)
            forecast.adopt(before)
            if completed is not None and bounded in completed and _size(completed) <= most:
                return completed
    return None


def _promising(forecast: Forecast, which: int, group: Group, target: float) -> bool:
    """Whether the group would do if it sat at the first bound to try, shared evenly."""
    assert forecast.foresight.model is not None
    share = forecast.foresight.model.first_cap(group) / len(group.devices)
    on_share = share if group.side == "upper" else 1 - share
    return bool(forecast.excess_at(which, group.devices, on_share).max() <= target)


def _smaller(forecast: Forecast, group: Group) -> Iterator[tuple[Group, ...]]:
    """What might take a group's place: nothing, or a small bounded group less one member."""
    yield ()
    if group.bound is not None and 2 < len(group.devices) <= _SMALL_GROUP:
        for device in group.devices:
            rest = tuple(d for d in group.devices if d != device)
            if bounded := forecast.foresight.bounded(Group(rest, group.point, group.side)):
                yield (bounded,)


def _pull(forecast: Forecast, which: int) -> Floats:
    """The sensitivity to each device's being in the mode that the constraint wants less of."""
    towards = 1 if forecast.constraints[which].side == "upper" else -1
    pull: Floats = towards * forecast.sensitivity[which]
    return pull


def _candidates(forecast: Forecast, which: int) -> Ints:
    """The free devices worth blocking, in `contribution_order`."""
    kind, pull = forecast.constraints[which].kind, _pull(forecast, which)
    order = (nearby if kind in ("line", "transformer") else contribution_order)(forecast, which)
    # Blocking an average device does nothing, since the aggregator turns to another like it.
    order = order[pull[order] > pull.mean() + 0.1 * abs(pull.mean())]
    free = order[~np.isin(order, list(_held(forecast.groups)))]
    return free[:_MAX_AVERAGED] if kind == "transformer" else free


def _peaks(excess: Floats) -> Ints:
    """Samples spread over all that are broken or come nearest to it, with the worst among them."""
    count = min(max(2 * int(np.count_nonzero(excess > 0)), _TELLING_SAMPLES), len(excess))
    ranked = np.argsort(-excess, kind="stable")[:count]
    return ranked[:: -(-count // _TELLING_SAMPLES)]


def _gathered(
    groups: Sequence[Group], devices: list[int], side: str
) -> tuple[tuple[int, ...], list[Group]]:
    """`devices` with the groups of their side that they overlap, and the groups that are left.

    A bounded group of the other side keeps its members.
    """
    members, others = set(devices), []
    for group in groups:
        if members.isdisjoint(group.devices):
            others.append(group)
        elif group.bound is None or group.side == side:
            members.update(group.devices)
        else:
            members.difference_update(group.devices)
            others.append(group)
    return tuple(sorted(members)), others


def _unbound(groups: Sequence[Group], devices: set[int]) -> list[Group]:
    """The groups, with each that has one of `devices` broken up into blocked devices."""
    return [
        part
        for group in groups
        for part in (
            [group]
            if devices.isdisjoint(group.devices)
            else [Group((device,), group.point, group.side) for device in group.devices]
        )
    ]


def _sizes(least: int, most: int) -> Iterator[int]:
    """Every small size, then half as many again each time, and last of all `most`."""
    size = least
    while size < most:
        yield size
        size += max(size // 2, 1)
    if most >= least:
        yield most


def _held(groups: Sequence[Group]) -> set[int]:
    return {device for group in groups for device in group.devices}


def _size(groups: Sequence[Group]) -> int:
    return sum(len(group.devices) for group in groups)
