"""Makes `frozen/COMMIT/` with the released code. Its files are evidence, so never edit them.

This script is written for the newest release:

git worktree add ../release b8f2de8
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
import time
from contextlib import closing
from pathlib import Path

from interface import commands, members, parameters

import feedersafe

RELEASE = Path(feedersafe.__file__).parents[1].absolute()
COMMIT = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=RELEASE, text=True)[:7]
FROZEN = Path(__file__).parent.absolute() / "frozen" / COMMIT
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
    "utility": """\
feeder = "builtin"
devices = "devices.csv"
profile = "utility"
prices = "prices.csv"
start = "2026-07-14T14:00-04:00"
minutes = 1
seed = 5
""",
    "event": """\
feeder = "builtin"
devices = "devices.csv"
safety = "none"
minutes = 6
seed = 6

[event]
start_min = 2
minutes = 2
""",
}
PRICES = """\
datetime_beginning_utc,service,reg_ccp,reg_pcp
7/14/2026 6:00:00 PM,REG,30.25,1.5
7/14/2026 7:00:00 PM,REG,28,1.25
"""
# The award stands whenever the tests are run.
SCHEDULE = {
    "awards": [{"start": "2020-01-01T00:00Z", "end": "2098-01-01T00:00Z", "assigned_kw": 30}],
    "events": [{"start": "2098-07-16T21:00Z", "end": "2098-07-16T23:00Z", "name": "evening"}],
}


def run(command):
    subprocess.run([sys.executable, "-m", "feedersafe_cli", *command.split()], check=True)


def freeze_interface():
    pages = [*RELEASE.glob("docs/*.md"), *RELEASE.glob("examples/**/*.py")]
    text = "".join(page.read_text() for page in pages)
    documented = set(re.findall(r"[`.]([a-z_]+)\b", text)) | {"pack", "unpack"}
    names = {"feedersafe.native:kernel": ["function"], "device.host:main": ["arguments"]}
    names |= {"feedersafe.native:load_kernels": [], "feedersafe.arrays:check_indices": None}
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


def freeze_updates():
    """A signed firmware and a signed login. Returns the public key; the private one is dropped."""
    from feedersafe.firmware import signing
    from feedersafe.firmware.bytecode import Bytecode

    folder = Path("updates")
    folder.mkdir()
    public = signing.make_key(folder / "fleet.key")
    key = signing.read_key(folder / "fleet.key")
    (folder / "fleet.key").unlink()
    files = Bytecode({"device/__init__.mpy": bytes(range(256)) * 3})
    (folder / "firmware.bin").write_bytes(signing.sign_firmware(key, files, 1_000_000))
    (folder / "login.bin").write_bytes(signing.sign_login(key, BOARDS[0], 7, {"port": 18884}))
    return signing.read_public_key(public)


def give_schedule(bed):
    """As `grid`, whose one connection the fleet takes back afterwards."""
    grid = bed.client("grid")
    saved = bed.deployment.folder / "state" / "aggregator" / "schedule.json"
    message = json.dumps({"version": 1, "time": time.time(), **SCHEDULE})

    def is_saved():
        grid.publish("fs/schedule", message)
        return saved.exists() and "evening" in saved.read_text()

    bed.wait_until(is_saved, "the schedule to be saved")
    grid.close()


def accept_openadr_event(state):
    from aggregator_server.openadr.answers import Answer
    from aggregator_server.schedules.book import Book
    from feedersafe.server.state_folder import StateFolder

    with closing(StateFolder(state)) as folder:
        book = folder.read("schedule.json", Book)
        event = book.market.entries[-1]
        later = event._replace(start_s=event.start_s + 86_400, end_s=event.end_s + 86_400)
        book = book.but(openadr=book.openadr.revised({"event-1": Answer(0, later)}))
        folder.write("schedule.json", book.model_dump(mode="json"))


def freeze_site(update_key):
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
        folder = bed.deployment.folder
        bed.wait_until(lambda: bed.fleet.dashboard.ticks > 10)
        give_schedule(bed)
        bed.wait_ticks(40)
        run(f"broker add-dispatcher {folder} f1 ann")
        login = folder / "credentials" / "dispatcher@f1@ann.toml"
        run(f"dispatch exclude {login} d01 --reason oxygen")
        run(f"dispatch suspend {login} --reason storm")
        for server in ("aggregator", "operator"):
            bed.stop(server, signal.SIGTERM)
        accept_openadr_event(folder / "state" / "aggregator")
        choices = {"clock": "topic", "protection.guard": False}
        choices |= {f"protection.{n}": 0 for n in ("lockout_s", "min_off_s", "boot_spread_s")}
        requests = [Request(name, None, choices) for name in BOARDS]
        provision(bed.deployment, requests, folder / "devices", renew=True, update_key=update_key)
        # An allowance makes the occupant's file version 3, and any other choice version 2.
        for board, choice in zip(
            BOARDS, [("setpoint_c", 21), ("event_allowance_c", 1.5)], strict=False
        ):
            host.build([str(folder / "devices" / board / "settings.json")]).occupant.change(*choice)
        unwanted = shutil.ignore_patterns("*.key", "*.log", ".lock", "mosquitto.conf", "store")
        shutil.copytree(folder, "site", ignore=unwanted)
    fleet = Path("site/fleet.toml")
    fleet.write_text(fleet.read_text().replace(f"{Path.cwd()}/", "../"))


def freeze_results():
    shutil.copy("site/devices.csv", "devices.csv")
    Path("prices.csv").write_text(PRICES)
    score = [sys.executable, "-m", "feedersafe_cli", "score", "site/state/aggregator", "--json"]
    Path("ledger-score.json").write_bytes(subprocess.check_output(score))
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
        freeze_site(freeze_updates())
        freeze_results()
        shutil.copytree(scratch, FROZEN / "stored", copy_function=shutil.copyfile)
