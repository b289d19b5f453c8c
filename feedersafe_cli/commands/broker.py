"""`feedersafe broker`, and the commands that keep its users."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer.core import TyperGroup

from feedersafe.choices import TrackerName
from feedersafe.errors import InputError
from feedersafe_cli.console import tell

if TYPE_CHECKING:
    from broker.deployment import Deployment


class _RunByDefault(TyperGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        named = args and args[0] in (*self.commands, "--help")
        return super().parse_args(ctx, args if named else ["run", *args])


app = typer.Typer(
    name="broker",
    cls=_RunByDefault,
    help="Run the MQTT broker (`feedersafe broker FOLDER`), and keep its users.",
)

DEFAULT_FOLDER = Path("deployment")

Folder = Annotated[Path, typer.Argument(help="The deployment's folder, or its broker.toml.")]
Tracker = Annotated[
    TrackerName,
    typer.Option(help="Only with stack may the aggregator see and command single devices."),
]
DeviceTable = Annotated[
    Path | None,
    typer.Option("--devices", help="A table with a column `device`, and optionally `feeder`."),
]
FleetFile = Annotated[
    Path | None,
    typer.Option(help="Write one file for `feedersafe fleet`, not two files for each device."),
]
Replace = Annotated[
    bool, typer.Option("--replace", help="Give new passwords to users that exist already.")
]


@app.command()
def run(
    folder: Folder = DEFAULT_FOLDER,
    node: Annotated[int | None, typer.Option(help="Which node of a cluster, from 1.")] = None,
) -> None:
    """Run the broker until SIGTERM or Ctrl-C. The word `run` may be left out."""
    import asyncio

    from broker import service
    from feedersafe.server.logs import configure_logs

    configure_logs("broker")
    asyncio.run(service.run(_open(folder), node))


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(help="A new or empty folder.")] = DEFAULT_FOLDER,
    feeder: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A feeder's name in topics; repeat it. [default: main]"),
    ] = None,
    host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="HOST", help="How clients reach the broker; repeat it for a cluster's nodes."
        ),
    ] = None,
    port: Annotated[int | None, typer.Option(help="8883, or 1883 without TLS.")] = None,
    listen: Annotated[
        str | None, typer.Option(help="By default loopback if --host is, or else 0.0.0.0.")
    ] = None,
    tls: Annotated[bool, typer.Option(help="Encrypt connections.")] = True,
    allow_plaintext: Annotated[
        bool, typer.Option("--allow-plaintext", help="Accept --no-tls beyond loopback.")
    ] = False,
    engine: Annotated[Literal["nats", "mosquitto"], typer.Option(help="What to run.")] = "nats",
    tracker: Tracker = "stack",
    simulator: Annotated[
        bool, typer.Option("--simulator", help="Add the user that may set the clock and the feeds.")
    ] = False,
    table: DeviceTable = None,
    fleet_file: FleetFile = None,
) -> None:
    """Make the certificates, a credential for each party, and the access rules."""
    from broker.deployment import Deployment
    from broker.device_requests import homes_named
    from broker.settings import new_settings

    feeders = list(dict.fromkeys(feeder or ["main"]))
    options = {"listen": listen, "allow_plaintext": allow_plaintext, "engine": engine}
    settings = new_settings(host or ["localhost"], port, tls, options)
    homes = homes_named([], table, None, feeders, tell)
    _check_fleet_file(fleet_file, homes)
    deployment = Deployment.create(folder, settings, feeders, tracker=tracker, simulator=simulator)
    deployment.export_mosquitto()
    print(f"Made {folder} for {', '.join(address.url for address in settings.addresses)}.")
    print(f"Give each party {folder / 'credentials' / 'ca.pem'} and its own file from that folder:")
    for party in deployment.parties():
        print(f"  {deployment.credentials_file(party.user).name}")
    if homes:
        _add_homes(deployment, homes, fleet_file, replace=False)
    which = " --node N" if len(settings.nodes) > 1 else ""
    print(f"Start it with: feedersafe broker {shlex.quote(str(folder))}{which}")


@app.command()
def add(
    folder: Folder,
    devices: Annotated[list[str] | None, typer.Argument(help="The devices' names.")] = None,
    feeder: Annotated[str | None, typer.Option(help="Needed if there are several.")] = None,
    table: DeviceTable = None,
    fleet_file: FleetFile = None,
    replace: Replace = False,
) -> None:
    """Add devices, each with its occupant. A running broker admits them at once."""
    from broker.device_requests import homes_named

    if not devices and not table:
        raise InputError("name the devices to add, or give --devices FILE")
    deployment = _open(folder)
    homes = homes_named(devices or [], table, feeder, deployment.feeders(), tell)
    _check_fleet_file(fleet_file, homes)
    _add_homes(deployment, homes, fleet_file, replace=replace)


@app.command()
def add_feeder(folder: Folder, feeder: str) -> None:
    """Add a feeder's operator and utility."""
    deployment = _open(folder)
    for credentials in deployment.add_feeder(feeder):
        print(f"Wrote {deployment.credentials_file(credentials.user)}")
    if len(deployment.feeders()) == 2:
        print("With two feeders, each utility writes fs/FEEDER/weather, and no longer fs/weather.")


@app.command()
def add_dispatcher(
    folder: Folder,
    feeder: Annotated[str, typer.Argument(help="The feeder's name.")],
    person: Annotated[str, typer.Argument(help="A name for the operator's log.")],
) -> None:
    """Add a person who may use `feedersafe dispatch` on a feeder."""
    deployment = _open(folder)
    print(f"Wrote {deployment.credentials_file(deployment.add_dispatcher(feeder, person).user)}")


@app.command()
def add_utility(
    folder: Folder,
    feeder: Annotated[str, typer.Argument(help="The feeder's name.")],
    system: Annotated[str, typer.Argument(help="A name for the system, such as scada or ami.")],
) -> None:
    """Add a login for another system that publishes a feeder's measurements.

    Each system needs its own: two that share a login disconnect each other.
    """
    deployment = _open(folder)
    print(f"Wrote {deployment.credentials_file(deployment.add_utility(feeder, system).user)}")


@app.command()
def add_intake(folder: Folder, name: str) -> None:
    """Add a process that reads reports for a large aggregator."""
    deployment = _open(folder)
    print(f"Wrote {deployment.credentials_file(deployment.add_intake(name).user)}")


@app.command()
def issue(
    folder: Folder,
    user: Annotated[str, typer.Argument(help="Such as aggregator, or operator@FEEDER.")],
    tracker: Annotated[
        TrackerName | None,
        typer.Option(help="Change what the aggregator may see."),
    ] = None,
    overlap: Annotated[
        bool, typer.Option("--overlap", help="The old password works until `retire`.")
    ] = False,
) -> None:
    """Give a user a new password in place of its old one, or add a party."""
    deployment = _open(folder)
    deployment.add_parties([deployment.party_named(user, tracker)], replace=True, overlap=overlap)
    print(f"Wrote {deployment.credentials_file(user)}")


@app.command()
def retire(folder: Folder, users: list[str]) -> None:
    """End the old password after `issue --overlap`. Whoever still uses it is dropped."""
    _open(folder).retire(users)
    print(f"Retired the old password of {', '.join(users)}.")


@app.command()
def revoke(
    folder: Folder,
    users: Annotated[list[str] | None, typer.Argument(help="Devices or other users.")] = None,
    table: DeviceTable = None,
) -> None:
    """Remove homes, by name or from a list, or any other users. A running broker drops them.

    A device takes its occupant with it. If any name or row is wrong, nobody is removed.
    """
    from broker.device_requests import devices_to_remove

    if not users and not table:
        raise InputError("name the users to remove, or give --devices FILE")
    deployment = _open(folder)
    homes = devices_to_remove(table, deployment.parties(), tell) if table else []
    gone = deployment.revoke([*(users or []), *homes])
    named = [*(users or []), f"the list's {_devices(len(homes))}"] if table else gone
    print(f"Revoked {', '.join(named)}.")
    if any(f"occupant@{user}" in gone for user in [*homes, *(users or [])]):
        print("Next: take each off its operator's list of devices, and send that server SIGHUP.")


@app.command()
def bridge(
    folder: Folder,
    device: Annotated[str, typer.Argument(help="The board's name.")],
    out: Annotated[
        Path | None, typer.Option(help="The home's folder.  [default: FOLDER/devices/DEVICE]")
    ] = None,
) -> None:
    """Write the file that bridges a board to its home's Mosquitto, for Home Assistant.

    `device provision` writes it too. Use this for an older home, or after a new password or host.
    """
    from broker.bridge import renew_bridge

    deployment = _open(folder)
    path = renew_bridge(deployment, device, out or deployment.folder / "devices" / device)
    print(f"Wrote {path}. It holds a password, so send it privately.")


@app.command("list")
def list_users(folder: Folder = DEFAULT_FOLDER) -> None:
    """Print the users as CSV."""
    rows = [f"{party.user},{party.role},{party.feeder}" for party in _open(folder).parties()]
    print("user,role,feeder", *rows, sep="\n")


@app.command()
def renew(folder: Folder = DEFAULT_FOLDER) -> None:
    """Make the broker's certificate and Mosquitto's files again, from broker.toml."""
    deployment = _open(folder)
    deployment.renew_certificate()
    deployment.export_mosquitto()
    days = deployment.certificates.days_left()
    print(f"The new certificate is good for {days:.0f} days. A running broker uses it at once.")


@app.command()
def add_authority(folder: Folder = DEFAULT_FOLDER) -> None:
    """Make the next certificate authority. The broker goes on with the present one."""
    _open(folder).add_authority()
    print(f"{folder / 'credentials' / 'ca.pem'} now holds both authorities.")
    print("Give it to every party and device, and then run `feedersafe broker switch-authority`.")


@app.command()
def switch_authority(folder: Folder = DEFAULT_FOLDER) -> None:
    """Change to the next authority. A client that lacks it cannot connect again."""
    _open(folder).switch_authority()
    print(f"Switched. {folder / 'credentials' / 'ca.pem'} now holds the new authority alone.")


def _open(folder: Path) -> "Deployment":
    from broker.deployment import Deployment

    return Deployment(folder)


def _devices(count: int) -> str:
    return f"{count:,} device{'' if count == 1 else 's'}"


def _check_fleet_file(path: Path | None, homes: list[tuple[str, str]]) -> None:
    if path and not homes:
        raise InputError("--fleet-file needs devices; give --devices FILE")
    if path and path.exists():
        raise InputError(
            f"{path}: exists, and may hold the only copy of passwords; name a new file"
        )


def _add_homes(
    deployment: "Deployment", homes: list[tuple[str, str]], fleet_file: Path | None, replace: bool
) -> None:
    from feedersafe.server.credentials import write_fleet_credentials

    added = deployment.add_homes(homes, replace=replace)
    count = _devices(len(added))
    if fleet_file:
        write_fleet_credentials(fleet_file, [home.device for home in added])
        print(f"Added {count}, whose credentials are in {fleet_file}")
        return
    for home in added:
        deployment.save(home.device)
        path = deployment.save(home.occupant)
    name = added[0].device.user if len(added) == 1 else "NAME"
    print(f"Added {count}. See {name}.toml and occupant@{name}.toml in {path.parent}")
