"""The devices that a command names, one by one or in a table: to provision, add or remove.

For `device provision`, each has the settings that were chosen for it.
A setting is named by its path in `settings.json`, such as `pins.relay`. Its value comes from the
device's row of a table, or else from the command line.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from broker.access import Party, Role
from broker.parties import check_name, unknown
from device.settings import FORMAT_VERSION, check
from device.tank_settings import KIND as WATER_HEATER
from feedersafe.errors import InputError
from feedersafe.inputs.headings import column_key
from feedersafe.inputs.numerals import parse_number
from feedersafe.inputs.tables import Row, Table, read_table
from feedersafe.inputs.text import listed, nearest, quoted

SSID = "wifi.ssid"
WIFI_PASSWORD = "wifi.password"
PASSWORD_VARIABLE = "FEEDERSAFE_WIFI_PASSWORD"

Value = str | float | bool | None

_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_DEVICE_KINDS = "thermostat", column_key(WATER_HEATER)


@dataclass(frozen=True, repr=False)
class Request:
    name: str
    feeder: str | None
    choices: Mapping[str, Value]
    #: What a message about this device starts with.
    place: str = ""

    @property
    def is_water_heater(self) -> bool:
        """Its `kind` may be written in any case, with spaces or hyphens."""
        kind = str(self.choices.get("kind", "thermostat"))
        if column_key(kind) not in _DEVICE_KINDS:
            raise InputError(f"kind is {quoted(kind)}, and must be thermostat or {WATER_HEATER}")
        return column_key(kind) != "thermostat"


def _kinds() -> dict[str, type]:
    """Whether each setting that an installer may choose is text, a flag or a number."""
    specimen = {
        "format_version": FORMAT_VERSION,
        "name": "any",
        "feeder": "any",
        "broker": {"host": "any", "tls": False},
        "wifi": {"ssid": "any", "password": "any will do"},
    }
    values: dict[str, object] = {}
    for name, value in [
        *check(specimen).items(),
        *check(specimen | {"kind": WATER_HEATER}).items(),
    ]:
        table = value if isinstance(value, dict) else {"": value}
        values |= {f"{name}.{key}".rstrip("."): item for key, item in table.items()}
    # The broker's rules and the deployment's certificate fix these.
    fixed = ("format_version", "name", "feeder", "root", "broker.password", "broker.tls")
    made = ("broker.ca", "broker.fallbacks", "update_key", "wifi.setup_password")
    return {
        name: type(value) if isinstance(value, str | bool) else float
        for name, value in values.items()
        if name not in (*fixed, *made)
    }


_KINDS = _kinds()
_SHORT_NAMES = {name.rpartition(".")[2]: name for name in _KINDS if not name.startswith("broker.")}
# A bare "password" might be meant for the broker.
del _SHORT_NAMES["password"]


def parse_choices(assignments: Sequence[str]) -> dict[str, Value]:
    """Read `--set` options, each like `pins.relay=25`."""
    choices = {}
    for assignment in assignments:
        written, equals, text = (part.strip() for part in assignment.partition("="))
        name = _SHORT_NAMES.get(written, written)
        if "password" in column_key(name):
            raise InputError(
                "--set takes no password, since other users can see a command's arguments; "
                f"type the Wi-Fi's when asked, or put it in {PASSWORD_VARIABLE}"
            )
        if not equals:
            raise InputError("--set should be followed by SETTING=VALUE, such as pins.relay=25")
        if name not in _KINDS:
            meant = nearest(name, _KINDS)
            hint = f"did you mean {meant}?" if meant else f"choose from {', '.join(_KINDS)}"
            raise InputError(f"--set cannot set {quoted(name)}; {hint}")
        try:
            choices[name] = _parse(_KINDS[name], text)
        except ValueError as error:
            raise InputError(f"--set {name}: {error}") from None
    return choices


def read_requests(
    names: Sequence[str],
    table: Path | None,
    feeder: str | None,
    shared: Mapping[str, Value],
    wifi_password: Callable[[str], str],
    tell: Callable[[Sequence[str]], object] = tuple,
) -> list[Request]:
    """`wifi_password` is asked about each network whose password the table does not give."""
    requests = [Request(name, feeder, shared) for name in names]
    if table:
        rows = _rows(table)
        notes, settings = list(rows.notes), list(_KINDS)
        # Tables from before there were water heaters may use this heading for something else.
        kinds = {column_key(row.get("kind")) for row in rows} - {""}
        if kinds and kinds.isdisjoint(_DEVICE_KINDS):
            settings.remove("kind")
            notes.append(
                f"{table}: the column kind is passed over, "
                f"since no row of it says thermostat or {WATER_HEATER}"
            )
        tell(notes)
        requests += [_request(row, settings, feeder, shared) for row in rows]
    known: dict[str, str] = {}

    def completed(request: Request) -> Request:
        if SSID not in request.choices or WIFI_PASSWORD in request.choices:
            return request
        if (ssid := str(request.choices[SSID])) not in known:
            known[ssid] = wifi_password(ssid)
        choices = {**request.choices, WIFI_PASSWORD: known[ssid]}
        return Request(request.name, request.feeder, choices, request.place)

    return [completed(request) for request in requests]


def _rows(table: Path) -> Table:
    aliases = {"name": "device", **_SHORT_NAMES}
    # The operator reads the same file, and its `meter` is no slip for a pin.
    optional = ["feeder", "meter", *_KINDS]
    try:
        return read_table(table, ["device"], optional, aliases=aliases)
    except InputError as error:
        # With no header, the cells that were found are some home's, with its password.
        raise InputError(str(error).partition("; found ")[0]) from None


def _request(
    row: Row, settings: Sequence[str], feeder: str | None, shared: Mapping[str, Value]
) -> Request:
    if row.text("device").casefold() == "total":
        raise row.error("device", "this looks like a row of sums; delete it")
    own = {name: _cell(row, name) for name in settings if row.get(name)}
    if SSID in own and WIFI_PASSWORD in row.cells:
        own.setdefault(WIFI_PASSWORD, "")  # An open network.
    name, place = row.text("device"), f"{row.place}: "
    return Request(name, row.get("feeder") or feeder, {**shared, **own}, place)


def _cell(row: Row, name: str) -> Value:
    if _KINDS[name] is bool:
        return row.flag(name)
    if _KINDS[name] is str or row.get(name).casefold() == "none" or _is_hexadecimal(row.get(name)):
        return _parse(_KINDS[name], row.get(name))
    return _whole_if_possible(row.number(name))


def _parse(kind: type, text: str) -> Value:
    if kind is str:
        return text
    if kind is bool:
        if text.casefold() not in _FLAGS:
            raise ValueError(f"{quoted(text)} is neither true nor false")
        return _FLAGS[text.casefold()]
    if text.casefold() == "none":
        return None
    return int(text, 16) if _is_hexadecimal(text) else _whole_if_possible(parse_number(text, "."))


def _is_hexadecimal(text: str) -> bool:
    """I²C addresses are written so."""
    digits = text.lower().removeprefix("0x")
    return 0 < len(digits) < len(text) and not digits.strip("0123456789abcdef")


def _whole_if_possible(number: float) -> float:
    return int(number) if number.is_integer() else number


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
