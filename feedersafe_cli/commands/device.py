"""`feedersafe device`: from a bare board to a thermostat or a water heater in the fleet."""

import os
import shlex
import sys
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from feedersafe.errors import InputError, RunError
from feedersafe_cli.commands.broker import DEFAULT_FOLDER
from feedersafe_cli.console import tell

if TYPE_CHECKING:
    from feedersafe.firmware.rollout import Outcome
    from feedersafe.firmware.updater import Updater

T = TypeVar("T")

app = typer.Typer(
    name="device",
    help="Enrol thermostats through Home Assistant, or put the firmware on boards and update it.",
    no_args_is_help=True,
)

SettingsPath = Annotated[
    Path | None,
    typer.Option("--settings", help="A device's settings.json, or the folder that holds it."),
]

_TABLE = typer.Option(
    "--devices", help="A table with a column `device`, and optionally `feeder` and any setting."
)
_SSID = typer.Option(
    help="The Wi-Fi network. Its password is asked for, or read from FEEDERSAFE_WIFI_PASSWORD."
)
_SET = typer.Option("--set", metavar="SETTING=VALUE", help="Such as pins.relay=25. Repeatable.")
_OUT = typer.Option(help="Where each device's folder goes.  [default: DEPLOYMENT/devices]")
_REPLACE = typer.Option("--replace", help="Give new passwords and files to devices that exist.")
_HOME_ASSISTANT = typer.Option(
    "--home-assistant", help="Write each home's enrolment, to paste into its Home Assistant."
)
_WATER_HEATER = typer.Option(
    "--water-heater", help="These are water heaters. A table may have a column `kind` instead."
)
_FLASH_SIZE = typer.Option(
    metavar="SIZE", help="The board's flash, such as 4MB. Recent builds of MicroPython need it."
)
_UPDATE_KEY = typer.Option(help="The .pub file from `device keygen`, to allow updates over MQTT.")
_SOURCE = typer.Option(help="A changed copy of the folder `device`.  [default: the installed one]")
_URL = typer.Option("--url", help="A node of the broker, as mqtts://HOST:PORT. Give every node.")
_PASSWORDS = typer.Option(help="Send new passwords, and write them here for `device admit`.")

Names = Annotated[list[str] | None, typer.Argument(help="Only these devices.")]
Login = Annotated[Path, typer.Option("--credentials", help="The file of the user `updater`.")]
SigningKey = Annotated[Path, typer.Option("--key", help="The private key from `device keygen`.")]
Share = Annotated[
    float | None,
    typer.Option(min=0, max=1, help="The share of the boards to do, such as 0.05, or 1 for all."),
]


@app.command()
def provision(
    names: Annotated[list[str] | None, typer.Argument(help="The devices' names.")] = None,
    table: Annotated[Path | None, _TABLE] = None,
    deployment: Annotated[Path, typer.Option(help="What `broker init` made.")] = DEFAULT_FOLDER,
    feeder: Annotated[str | None, typer.Option(help="Needed if there are several.")] = None,
    wifi_ssid: Annotated[str | None, _SSID] = None,
    assignments: Annotated[list[str] | None, _SET] = None,
    update_key: Annotated[Path | None, _UPDATE_KEY] = None,
    out: Annotated[Path | None, _OUT] = None,
    replace: Annotated[bool, _REPLACE] = False,
    home_assistant: Annotated[bool, _HOME_ASSISTANT] = False,
    water_heater: Annotated[bool, _WATER_HEATER] = False,
) -> None:
    """Make each device's settings and credentials, and its occupant's credentials."""
    from broker import device_requests, provisioning
    from broker.bridge import BRIDGE_FILE, OCCUPANT_FILE
    from broker.deployment import Deployment
    from feedersafe.firmware.home_assistant import ENROLMENT_FILE
    from feedersafe.firmware.settings_file import FILE_NAME
    from feedersafe.firmware.signing import read_public_key

    if not names and not table:
        raise InputError("name the device to provision, or give --devices FILE")
    if not deployment.exists():
        raise InputError(
            f"{deployment}: there is no such deployment; name yours with --deployment, or make "
            f"it with `feedersafe broker init {_word(deployment)} --host HOST`, where HOST is "
            "the name or address by which boards reach the broker"
        )
    site = Deployment(deployment)
    key = read_public_key(update_key) if update_key else None
    shared = device_requests.parse_choices(assignments or [])
    if water_heater:
        shared["kind"] = "water_heater"
    if wifi_ssid is not None:
        shared[device_requests.SSID] = wifi_ssid
    requests = device_requests.read_requests(
        names or [], table, feeder, shared, _wifi_password, tell
    )
    out = out or _devices_folder(deployment)
    made = provisioning.provision(
        site, requests, out, renew=replace, update_key=key, home_assistant=home_assistant
    )
    tell(made.notes)
    count = len(made.folders)
    folder = made.folders[0] if count == 1 else out / "NAME"
    print(f"Provisioned {folder.name if count == 1 else f'{count:,} devices'}.")
    if home_assistant:
        print(f"For the occupant to paste into Home Assistant: {folder / ENROLMENT_FILE}")
        print("It holds the home's password, so send it privately.")
        return
    print(f"For the board:    {folder / FILE_NAME}")
    print(f"For the occupant: {folder / OCCUPANT_FILE}")
    print(f"For their Home Assistant: {folder / BRIDGE_FILE}")
    print(f"Next: feedersafe device flash --port PORT --settings {_word(folder)}")


@app.command("home-assistant")
def write_integration(
    out: Annotated[Path, typer.Option(help="Home Assistant's configuration folder, or any other.")],
) -> None:
    """Write the Home Assistant integration, which enrols a thermostat that a home already has."""
    from feedersafe.firmware.home_assistant import export_integration

    print(f"Wrote {export_integration(out)}.")
    print("Next: put it in custom_components in Home Assistant's configuration folder, and restart")
    print("Home Assistant. Then add the integration Feedersafe, and paste the home's enrolment.")


@app.command()
def flash(
    port: Annotated[str, typer.Option(help="The board's serial port, such as /dev/ttyUSB0.")],
    settings: SettingsPath = None,
) -> None:
    """Install or update the firmware on a board that runs MicroPython.

    Without --settings the board keeps its own. An interrupted update leaves the old version.
    """
    from feedersafe.firmware import flashing
    from feedersafe.firmware.settings_file import read_settings

    values = read_settings(settings) if settings else None
    flashed = flashing.flash(port, values, lambda line: print(line, flush=True))
    tell(flashed.notes)
    print(f"Verified, and installed in slot {flashed.slot}. The board is restarting.")


@app.command()
def image(
    micropython: Annotated[Path, typer.Option(help="MicroPython's .bin for your board.")],
    settings: SettingsPath = None,
    flash_size: Annotated[str | None, _FLASH_SIZE] = None,
    out: Annotated[
        Path | None, typer.Option(help="The image.  [default: NAME.bin, or thermostat.bin]")
    ] = None,
    replace: Annotated[bool, typer.Option("--replace", help="Overwrite the image.")] = False,
) -> None:
    """Build one image for esptool, with MicroPython, the firmware and a device's settings."""
    from feedersafe.firmware.flashing import NO_SETTINGS
    from feedersafe.firmware.image import build_image
    from feedersafe.firmware.settings_file import read_settings
    from feedersafe.system.files import write_atomic

    values = read_settings(settings) if settings else None
    built = build_image(micropython, values, flash_size)
    out = out or Path(f"{values['name'] if values else 'thermostat'}.bin")
    if out.exists() and out.samefile(micropython):
        raise InputError(f"{out}: is MicroPython's own file; give another --out")
    if out.is_file() and not replace:
        raise InputError(f"{out}: exists; use --replace, or another --out")
    write_atomic(out, built.content, private=values is not None)
    tell([] if values else [NO_SETTINGS])
    print(f"Wrote {out}{', which holds the passwords of ' + values['name'] if values else ''}.")
    print(f"Next: esptool --chip {built.chip} --port PORT write-flash 0 {_word(out)}")


@app.command()
def keygen(path: Annotated[Path, typer.Argument(help="Where the private key goes.")]) -> None:
    """Make the key that signs updates. Keep it away from the broker.

    It is encrypted if FEEDERSAFE_KEY_PASSPHRASE is set.
    """
    from feedersafe.firmware.signing import make_key

    public = make_key(path)
    print(f"Wrote {path}. Back it up: without it, boards can be updated only by USB.")
    print(f"Next: feedersafe device provision NAME --update-key {_word(public)}")


@app.command("list")
def list_boards(credentials: Login) -> None:
    """Show the version and the state of each board that can be updated now."""

    async def show(updater: "Updater", names: list[str]) -> None:
        width = max(map(len, names))
        for name in names:
            status = updater.statuses[name]
            waiting = f"; waiting: {', '.join(status.waiting)}" if status.waiting else ""
            print(f"{name:{width}}  version {status.version}  {status.state}{waiting}")

    _with_boards(credentials, None, 1, show)


@app.command()
def update(
    credentials: Login,
    key: SigningKey,
    names: Names = None,
    share: Share = None,
    source: Annotated[Path | None, _SOURCE] = None,
    wait_min: Annotated[float, typer.Option(min=0, help="How long to follow the trials.")] = 45,
) -> None:
    """Send signed firmware over MQTT. A board falls back unless the new version reconnects."""
    from feedersafe.firmware import bytecode, rollout, signing
    from feedersafe.firmware.updater import Updater

    folder = source or bytecode.SOURCE
    version = bytecode.version_in(folder)
    signed = signing.sign_firmware(
        signing.read_key(key), bytecode.compile_firmware(folder), version
    )

    async def send(updater: Updater, chosen: list[str]) -> dict[str, rollout.Outcome]:
        print(
            f"Version {version} goes to {len(chosen):,} of {len(updater.statuses):,} boards.",
            flush=True,
        )
        return await rollout.update_firmware(updater, chosen, signed, version, 60 * wait_min)

    _summarise(_with_boards(credentials, names, share, send))


@app.command()
def relogin(
    credentials: Login,
    key: SigningKey,
    names: Names = None,
    share: Share = None,
    ca: Annotated[Path | None, typer.Option(help="The authorities to trust, as PEM.")] = None,
    urls: Annotated[list[str] | None, _URL] = None,
    passwords: Annotated[Path | None, _PASSWORDS] = None,
    replace: Annotated[bool, typer.Option("--replace", help="Replace a waiting password.")] = False,
) -> None:
    """Send boards a new authority, list of hosts or password. Each keeps the old until it works."""
    from functools import partial

    from feedersafe.firmware import rollout, signing

    if not (ca or urls or passwords):
        raise InputError("say what is to change, with --ca, --url or --passwords")
    signer = signing.read_key(key)
    with rollout.login_change(credentials, ca, urls or [], passwords, replace) as change:
        work = partial(rollout.change_logins, key=signer, wanted=change)
        outcomes = _with_boards(credentials, names, share, work)
    if passwords and change.passwords:
        print(f"Next, on the broker's computer: feedersafe device admit {_word(passwords)}")
    _summarise(outcomes)


@app.command()
def admit(
    passwords: Annotated[Path, typer.Argument(help="What `device relogin --passwords` wrote.")],
    deployment: Annotated[Path, typer.Option(help="What `broker init` made.")] = DEFAULT_FOLDER,
    out: Annotated[Path | None, _OUT] = None,
) -> None:
    """Have the broker take the boards' new passwords in place of their old ones."""
    from broker import provisioning
    from broker.deployment import Deployment
    from feedersafe.server.credentials import read_fleet_credentials

    new = {name: login.password for name, login in read_fleet_credentials(passwords).items()}
    provisioning.admit(Deployment(deployment), new, out or _devices_folder(deployment))
    print(f"Changed {len(new):,} of the devices' passwords. Now delete {passwords}.")


def _with_boards(
    credentials: Path,
    names: list[str] | None,
    share: float | None,
    work: Callable[["Updater", list[str]], Awaitable[T]],
) -> T:
    import asyncio

    from feedersafe.firmware.rollout import choose
    from feedersafe.firmware.updater import Updater
    from feedersafe.server.credentials import read_credentials

    if not (names if share is None else share > 0):
        raise InputError("name some devices, or give --share: first such as 0.05, and then 1")

    async def run() -> T:
        async with Updater(read_credentials(credentials)).connected() as updater:
            return await work(updater, choose(await updater.roll_call(), names or [], share or 1))

    return asyncio.run(run())


def _summarise(outcomes: Mapping[str, "Outcome"]) -> None:
    from feedersafe.inputs.text import listed

    for outcome in sorted(set(outcomes.values())):
        names = [name for name in outcomes if outcomes[name] == outcome]
        print(f"{len(names):,} {outcome.words} ({listed(names, 10)})")
    if failures := sum(outcome.failed for outcome in outcomes.values()):
        raise RunError(f"{failures:,} of {len(outcomes):,} boards did not complete it")


def _devices_folder(deployment: Path) -> Path:
    return (deployment if deployment.is_dir() else deployment.parent) / "devices"


def _wifi_password(ssid: str) -> str:
    from getpass import getpass

    from broker.device_requests import PASSWORD_VARIABLE
    from feedersafe.inputs.text import quoted

    if PASSWORD_VARIABLE in os.environ:
        return os.environ[PASSWORD_VARIABLE]
    if not sys.stdin.isatty():
        raise InputError(
            f"there is no terminal to ask for the password of {quoted(ssid)}; "
            f"put it in {PASSWORD_VARIABLE}, which is left empty for an open network"
        )
    return getpass(f"Password of {quoted(ssid)} (none if it is open): ")


def _word(path: Path) -> str:
    return shlex.quote(str(path))
