"""Makes `frozen/` with the released code. Its files are evidence, so never edit them by hand.

git worktree add ../release 10b6236
PYTHONPATH=../release python tests/release/freeze.py
"""

import gzip
import importlib
import inspect
import itertools
import json
import os
import re
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from interface import commands, members, parameters

import feedersafe

FROZEN = Path(__file__).parent.absolute() / "frozen"
RELEASE = Path(feedersafe.__file__).parents[1].absolute()
MODULES = [
    "simulator.api",
    "simulator.scenario",
    "simulator.study",
    "simulator.live.testbed",
    "simulator.pytest_plugin",
    "feedersafe.feeder",
    "feedersafe.powerflow",
    "feedersafe.signals",
    "feedersafe.scores",
    "feedersafe.traces",
    "feedersafe.arrays",
    "broker.deployment",
    "broker.running",
    "device.wire",
    "operator_server.packed",
]
# Programs are handed these, or give them settings by name, which the stored scenarios cover.
UNSIGNED = {"Broker", "ControlSteps", "Linearisation", "Houses", "Scenario", "World"}
BOARDS = ["d03", "d06", "d09", "d12", "d15", "d18"]
SCENARIOS = {
    "paper": 'feeder = "builtin"\ntracker = "stack"\nsafety = "none"\nminutes = 2\nseed = 3\n',
    "field": """\
feeder = "builtin"
devices = "devices.csv"
signal = "signal.csv"
profile = "field"
minutes = 1
seed = 4

[houses]
setpoint_c = [21, 25]
thermal_kw = 12

[world]
loss = 0.1
""",
}


def run(command):
    subprocess.run([sys.executable, "-m", "feedersafe_cli", *command.split()], check=True)


def freeze_interface():
    pages = [*RELEASE.glob("docs/*.md"), *RELEASE.glob("examples/**/*.py")]
    text = "".join(page.read_text() for page in pages)
    documented = set(re.findall(r"[`.]([a-z_]+)\b", text)) | {"pack", "unpack"}
    names = {"feedersafe.native:kernel": ["function"], "device.host:main": ["arguments"]}
    for path in MODULES:
        module = importlib.import_module(path)
        own = [
            name
            for name, value in vars(module).items()
            if getattr(value, "__module__", None) == path
            or (path == "device.wire" and name.isupper() and type(value) is int)
            or (path == "feedersafe.arrays" and re.fullmatch("[A-Z].*s", name))
        ]
        for name in getattr(module, "__all__", [n for n in own if re.match("[^_].", n)]):
            value = getattr(module, name)
            plain = name not in UNSIGNED and (inspect.isfunction(value) or inspect.isclass(value))
            constant = value if type(value) is int else None
            names[f"{path}:{name}"] = parameters(value) if plain else constant
            for member in sorted(members(value) & documented) if inspect.isclass(value) else ():
                method = getattr(value, member, None)
                if not getattr(method, "__module__", "").startswith(("paho", "pydantic")):
                    routine = inspect.isfunction(method) or inspect.ismethod(method)
                    names[f"{path}:{name}.{member}"] = parameters(method) if routine else None
    for name, table in {"names": names, "commands": commands()}.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(row)}" for key, row in table.items())
        (FROZEN / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


def freeze_programs():
    command = ["git", "archive", "HEAD", "device", "examples", "package.json"]
    archive = subprocess.run(command, cwd=RELEASE, capture_output=True, check=True).stdout
    (FROZEN / "programs.tar.gz").write_bytes(gzip.compress(archive, mtime=0))


def freeze_site():
    """A deployment that has run, with some houses left to real thermostats."""
    from broker.device_requests import Request
    from broker.provisioning import provision
    from device import host
    from simulator.live.testbed import Testbed

    # Passwords that nobody could take for secrets.
    numbers = itertools.count(1)
    secrets.token_hex = lambda size: f"{next(numbers):0{2 * size}x}"
    wave = [*range(-10, 11, 2), *[10] * 4]
    Path("signal.csv").write_text("".join(f"{v / 10}\n" for v in [-v for v in wave] + wave) * 2)
    options = {"signal": "signal.csv", "minutes": 1, "amplitude": 0.6}
    with Testbed(devices=24, own_devices=BOARDS, tls=True, **options) as bed:
        bed.wait_ticks(40)
        for server in ("aggregator", "operator"):
            bed.stop(server, signal.SIGTERM)
        choices = {"clock": "topic", "protection.guard": False}
        choices |= {f"protection.{n}": 0 for n in ("lockout_s", "min_off_s", "boot_spread_s")}
        folder = bed.deployment.folder
        requests = [Request(name, None, choices) for name in BOARDS]
        provision(bed.deployment, requests, folder / "devices", renew=True)
        firmware = host.build([str(folder / "devices" / BOARDS[0] / "settings.json")])
        firmware.occupant.change("setpoint_c", 21)
        unwanted = shutil.ignore_patterns("*.key", "*.log", ".lock", "mosquitto.conf")
        shutil.copytree(folder, "site", ignore=unwanted)
    fleet = Path("site/fleet.toml")
    fleet.write_text(fleet.read_text().replace(f"{Path.cwd()}/", "../"))


def freeze_results():
    shutil.copy("site/devices.csv", "devices.csv")
    for name, text in SCENARIOS.items():
        Path(f"{name}.toml").write_text(f"format_version = 1\n{text}")
        run(f"simulate {name}.toml --out {name}-run")
    run("tune --minutes 2 --trials 1 --workers 1 --hold-out none --out gains.toml")
    run("identify --outdoor 32 --intervals 3 --out transitions.toml")
    run("capacity paper.toml --safety online --minutes 5 --workers 1 --out capacity")
    run("study paper.toml --gains gains.toml --trials 1 --show 0 --workers 1 --out study")
    for page in Path().glob("*/report.html"):
        page.unlink()


if __name__ == "__main__":
    os.environ["PYTHONPATH"] = str(RELEASE)
    shutil.rmtree(FROZEN, ignore_errors=True)
    FROZEN.mkdir()
    freeze_interface()
    freeze_programs()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        freeze_site()
        freeze_results()
        shutil.copytree(scratch, FROZEN / "stored", copy_function=shutil.copyfile)
