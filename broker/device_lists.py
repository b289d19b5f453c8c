"""The devices that a command names, one by one or in a table."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from broker.access import Party, Role
from broker.parties import check_name, unknown
from feedersafe.errors import InputError
from feedersafe.inputs.tables import Row, read_table
from feedersafe.inputs.text import listed, quoted


def homes_named(
    devices: Sequence[str],
    table: Path | None,
    feeder: str | None,
    feeders: Sequence[str],
    tell: Callable[[Sequence[str]], object] = tuple,
) -> list[tuple[str, str]]:
    """Pairs of a feeder and a device. The default is `feeder`, or else the only one."""
    default = feeder or (feeders[0] if len(feeders) == 1 else "")
    choose = f"say which feeder with --feeder: {listed(feeders)}"
    if devices and not default:
        raise InputError(choose)
    homes = [(default, device) for device in devices]
    for row, device in _device_rows(table, tell) if table else ():
        own_feeder = row.get("feeder") or default
        if own_feeder not in feeders:
            cause = f"{quoted(own_feeder)} is not one of the feeders, {listed(feeders)}"
            raise row.error("feeder", cause if own_feeder else f"fill it in, or {choose}")
        homes.append((own_feeder, device))
    return homes


def devices_to_remove(
    table: Path, parties: Sequence[Party], tell: Callable[[Sequence[str]], object] = tuple
) -> list[str]:
    """Each must be a device of the deployment, and on its row's feeder if that names one."""
    feeders = {party.user: party.feeder for party in parties if party.role is Role.DEVICE}
    devices = []
    for row, device in _device_rows(table, tell):
        if device not in feeders:
            raise row.error("device", f"the deployment has no device {unknown(device, feeders)}")
        if (named := row.get("feeder")) not in ("", feeders[device]):
            cause = f"{quoted(device)} is on {quoted(feeders[device])}, and not on {quoted(named)}"
            raise row.error("feeder", cause)
        devices.append(device)
    return devices


def _device_rows(table: Path, tell: Callable[[Sequence[str]], object]) -> Iterator[tuple[Row, str]]:
    rows = read_table(table, ["device"], ["feeder"])
    tell(rows.notes)
    lines: dict[str, int] = {}
    for row in rows:
        device = row.text("device")
        try:
            check_name("device", device)
        except InputError as error:
            raise row.error("device", str(error)) from None
        if lines.setdefault(device, row.line) != row.line:
            raise row.error("device", f"{quoted(device)} is also on line {lines[device]}")
        yield row, device
