"""`feedersafe service-files`: this installation's systemd units and Prometheus alert rules."""

import shutil
import sys
from importlib.resources import files
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from feedersafe.errors import InputError
from feedersafe_cli.console import tell

app = typer.Typer()

_UNIT = """\
# Written by `feedersafe service-files`.
[Unit]
Description=feedersafe {description}
Wants=network-online.target time-sync.target
After=network-online.target time-sync.target
StartLimitIntervalSec=0

[Service]
Type=exec
User=feedersafe-{user}
ExecStart={command}
{own_lines}
Restart=always
RestartSec=2
# Status 2 is bad settings, which a restart does not mend.
RestartPreventExitStatus=2
KillMode=mixed
UMask=0077
NoNewPrivileges=yes
PrivateDevices=yes
PrivateTmp=yes
ProtectHome=yes
ProtectSystem=strict

[Install]
WantedBy=multi-user.target
"""
_HIDDEN_FROM_UNITS = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")
_USUAL_SETTINGS = Path("/etc/feedersafe")


class _Server(NamedTuple):
    command: str
    description: str
    user: str
    #: Whether there may be several, each named after the @ of its unit.
    is_template: bool = False
    has_state: bool = False


_SERVERS = (
    _Server("aggregator", "aggregator", "aggregator", has_state=True),
    _Server("intake", "intake %i", "aggregator", is_template=True),
    _Server("metering", "metering service", "metering"),
    _Server("operator", "operator of feeder %i", "operator", is_template=True, has_state=True),
)


@app.command()
def service_files(
    out: Annotated[Path, typer.Option(help="The folder to write systemd/ and prometheus/ in.")],
    program: Annotated[
        Path | None, typer.Option(help="What the units run.  [default: this feedersafe]")
    ] = None,
    settings: Annotated[
        Path, typer.Option(help="The folder of the servers' settings files.")
    ] = _USUAL_SETTINGS,
    replace: Annotated[
        bool, typer.Option("--replace", help="Overwrite files that have been changed.")
    ] = False,
) -> None:
    """Write the units for systemd, and the alert rules for Prometheus."""
    from feedersafe.inputs.text import read_bytes
    from feedersafe.system.files import write_atomic

    program, settings = (program or _this_program()).absolute(), settings.absolute()
    texts = {out / "systemd" / name: text for name, text in _units(program, settings).items()}
    for source in (files("feedersafe.web") / "prometheus").iterdir():
        texts[out / "prometheus" / source.name] = source.read_text("utf-8")
    for path, text in texts.items():
        if path.exists() and not replace and read_bytes(path) != text.encode():
            raise InputError(f"{path}: exists and differs; use --replace, or another --out")
    for path, text in texts.items():
        write_atomic(path, text)
        print(f"Wrote {path}")
    tell(
        f"the units cannot see {path}; keep it in a place such as /opt or /etc"
        for path in (program, settings)
        if any(map(path.is_relative_to, _HIDDEN_FROM_UNITS))
    )


def _this_program() -> Path:
    beside_python = shutil.which("feedersafe", path=Path(sys.executable).parent)
    if not (found := beside_python or shutil.which("feedersafe")):
        raise InputError("the program feedersafe is not on the PATH; name it with --program")
    return Path(found)


def _units(program: Path, settings: Path) -> dict[str, str]:
    start = f'"{_escaped(program)}"'
    lines = ["StateDirectory=feedersafe-broker", "StateDirectoryMode=0700", "LimitNOFILE=65536"]
    units = {
        "feedersafe-broker.service": _UNIT.format(
            description="MQTT broker",
            user="broker",
            command=f"{start} broker /var/lib/feedersafe-broker",
            own_lines="\n".join(lines),
        )
    }
    for name, description, user, is_template, has_state in _SERVERS:
        at, in_file, in_folder = ("@", "-%i", "/%i") if is_template else ("", "", "")
        command = f'{start} {name} "{_escaped(settings)}/{name}{in_file}.toml"'
        lines = [
            "ExecReload=/bin/kill -HUP $MAINPID",
            f"CacheDirectory=feedersafe-{user}",
            f"Environment=FEEDERSAFE_CACHE=/var/cache/feedersafe-{user}",
            f"Environment=NUMBA_CACHE_DIR=/var/cache/feedersafe-{user}/kernels",
        ]
        if has_state:
            command += f" --state /var/lib/feedersafe-{name}{in_folder}"
            lines.append(f"StateDirectory=feedersafe-{name}{in_folder}")
        units[f"feedersafe-{name}{at}.service"] = _UNIT.format(
            description=description, user=user, command=command, own_lines="\n".join(lines)
        )
    return units


def _escaped(path: Path) -> str:
    """For use between double quotes in a unit."""
    if not str(path).isprintable() or any(character in str(path) for character in "\"'\\$"):
        raise InputError(f"{str(path)!r}: systemd cannot take a path with such characters")
    return str(path).replace("%", "%%")
