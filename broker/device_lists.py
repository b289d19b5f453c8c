"""The devices that a command names, one by one or in a table."""

from collections.abc import Callable, Sequence
from pathlib import Path

from broker.parties import check_name
from feedersafe.errors import InputError
from feedersafe.inputs.tables import read_table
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
    lines: dict[str, int] = {}
    if table is None:
        return homes
    rows = read_table(table, ["device"], ["feeder"])
    tell(rows.notes)
    for row in rows:
        device, own_feeder = row.text("device"), row.get("feeder") or default
        try:
            check_name("device", device)
        except InputError as error:
            raise row.error("device", str(error)) from None
        if lines.setdefault(device, row.line) != row.line:
            raise row.error("device", f"{quoted(device)} is also on line {lines[device]}")
        if own_feeder not in feeders:
            unknown = f"{quoted(own_feeder)} is not one of the feeders, {listed(feeders)}"
            raise row.error("feeder", unknown if own_feeder else f"fill it in, or {choose}")
        homes.append((own_feeder, device))
    return homes
