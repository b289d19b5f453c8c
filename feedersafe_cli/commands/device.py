"""`feedersafe device`: from a bare board to a thermostat in the fleet."""

import os
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from feedersafe.errors import InputError
from feedersafe_cli.commands.broker import DEFAULT_FOLDER
from feedersafe_cli.console import tell

app = typer.Typer(
    name="device",
    help="Provision thermostats, and put the firmware on their boards.",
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
_FLASH_SIZE = typer.Option(
    metavar="SIZE", help="The board's flash, such as 4MB. Recent builds of MicroPython need it."
)


@app.command()
def provision(
    names: Annotated[list[str] | None, typer.Argument(help="The devices' names.")] = None,
    table: Annotated[Path | None, _TABLE] = None,
    deployment: Annotated[Path, typer.Option(help="What `broker init` made.")] = DEFAULT_FOLDER,
    feeder: Annotated[str | None, typer.Option(help="Needed if there are several.")] = None,
    wifi_ssid: Annotated[str | None, _SSID] = None,
    assignments: Annotated[list[str] | None, _SET] = None,
    out: Annotated[Path | None, _OUT] = None,
    replace: Annotated[bool, _REPLACE] = False,
) -> None:
    """Make each device's settings and credentials, and its occupant's credentials."""
    from broker import device_requests, provisioning
    from broker.deployment import Deployment
    from feedersafe.firmware.settings_file import FILE_NAME

    if not names and not table:
        raise InputError("name the device to provision, or give --devices FILE")
    if not deployment.exists():
        raise InputError(
            f"{deployment}: there is no such deployment; name yours with --deployment, or make "
            f"it with `feedersafe broker init {_word(deployment)} --host HOST`, where HOST is "
            "the name or address by which boards reach the broker"
        )
    site = Deployment(deployment)
    shared = device_requests.parse_choices(assignments or [])
    if wifi_ssid is not None:
        shared[device_requests.SSID] = wifi_ssid
    requests = device_requests.read_requests(
        names or [], table, feeder, shared, _wifi_password, tell
    )
    out = out or (deployment if deployment.is_dir() else deployment.parent) / "devices"
    made = provisioning.provision(site, requests, out, renew=replace)
    tell(made.notes)
    count = len(made.folders)
    folder = made.folders[0] if count == 1 else out / "NAME"
    print(f"Provisioned {folder.name if count == 1 else f'{count:,} devices'}.")
    print(f"For the board:    {folder / FILE_NAME}")
    print(f"For the occupant: {folder / provisioning.OCCUPANT_FILE}")
    print(f"Next: feedersafe device flash --port PORT --settings {_word(folder)}")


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
