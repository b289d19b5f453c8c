"""The study commands with what Windows lacks taken away, by windows_like/sitecustomize.py."""

import ast
import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

SHIM = Path(__file__).parent.parent / "windows_like"
WINDOWS = runpy.run_path(SHIM / "sitecustomize.py")
GUARD = re.compile(r"hasattr\((os|signal)\b|(suppress\(|except )ImportError")
MODEL = """New Circuit.street basekv=12.47
New Line.main bus1=sourcebus bus2=end length=1 units=km
New Load.shop bus1=end kv=12.47 kw=100
Set voltagebases=[12.47]
Calcvoltagebases
"""
COMMANDS = [
    "feeder check street.dss",
    "feeder solve builtin --out volts.csv",
    "simulate --feeder street.dss --place-homes --minutes 1 --out run",
    "signal show run/trace.csv",
    "score run",
    "capacity --feeder street.dss --place-homes --minutes 5 --out capacity",
    "study --minutes 1 --trials 1 --tracker stack --safety none --workers 2 --out study",
]
PROGRAM = """
import json, sys
from feedersafe_cli.main import app
for command in sys.argv[1:]:
    assert not app(command.split(), standalone_mode=False), command
from feedersafe import simulate
print(json.dumps({name: getattr(m, "__file__", None) for name, m in sys.modules.items()}))
"""


def on_windows(folder, program, *arguments):
    path = os.pathsep.join(map(str, (SHIM, SHIM.parent.parent)))
    return subprocess.run(
        [sys.executable, "-c", program, *arguments],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": path, "PYTHONWARNDEFAULTENCODING": "1"},
        capture_output=True,
        text=True,
    )


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    folder = tmp_path_factory.mktemp("windows")
    (folder / "street.dss").write_text(MODEL)
    done = on_windows(folder, PROGRAM, *COMMANDS)
    assert done.returncode == 0, done.stderr[-3000:]
    return folder, json.loads(done.stdout.splitlines()[-1])


def test_commands_finish_and_write_names_that_windows_allows(session):
    folder, _ = session
    assert {"run", "capacity", "study"} <= {path.parent.name for path in folder.glob("*/*.json")}
    assert not [path for path in folder.rglob("*") if set(path.name) & set('<>:"|?*\\')]


def test_server_command_says_that_it_needs_another_system(tmp_path):
    done = on_windows(tmp_path, "from feedersafe_cli.main import main; main()", "broker", "site")
    assert "do not run on Windows" in done.stderr.splitlines()[-1]


def test_code_that_they_load_tests_for_a_posix_call_before_it_makes_one(session):
    """This reaches the lines that the commands above did not run."""
    _, files = session
    ours = [file for name, file in files.items() if name.split(".")[0] in WINDOWS["PACKAGES"]]
    assert len(ours) > 50
    faults = [
        f"{file}:{node.lineno}"
        for file in ours
        for node in unguarded(ast.parse(Path(file).read_bytes()))
    ]
    assert not faults


def unguarded(node):
    found = [fault for child in ast.iter_child_nodes(node) for fault in unguarded(child)]
    if found and isinstance(node, ast.FunctionDef):
        return [] if GUARD.search(ast.unparse(node)) else found
    uses = []
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
        uses = [(node.value.id, node.attr)]
    elif isinstance(node, ast.ImportFrom):
        uses = [(node.module, alias.name) for alias in node.names]
    elif isinstance(node, ast.Import):
        uses = [(alias.name, "") for alias in node.names]
    for owner, name in uses:
        module = sys.modules.get(owner)
        listed = module in WINDOWS["ON_WINDOWS"] and hasattr(module, name)
        absent = owner in WINDOWS["ABSENT_MODULES"] and not isinstance(node, ast.Attribute)
        if absent or (listed and WINDOWS["lacks"](module, name)):
            found.append(node)
    return found


def test_both_checks_catch_what_windows_lacks(tmp_path):
    seen_in_source = ["import fcntl", "os.pread", "signal.SIGHUP", "from os import fchmod"]
    seen_when_run = [
        *seen_in_source[:3],
        "os.open('.', os.O_RDONLY)",
        "multiprocessing.get_context('fork')",
        "subprocess.run(['true'], pass_fds=[1])",
        "open('text', 'w')",
    ]
    assert all(unguarded(ast.parse(line)) for line in seen_in_source)
    program = """
import multiprocessing, os, signal, subprocess, sys
for line in sys.argv[1:]:
    try:
        exec(line, globals() | {"__name__": "feedersafe.new"})
    except Exception:
        print(line)
"""
    done = on_windows(tmp_path, program, *seen_when_run, "os.getpid()")
    assert done.stdout.splitlines() == seen_when_run
