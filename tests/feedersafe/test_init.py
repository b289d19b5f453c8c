"""`import feedersafe` offers the whole API, lazily and typed."""

import subprocess
import sys
from pathlib import Path

import pytest

import feedersafe
from simulator import api

ROOT = Path(__file__).parents[2]


def python(*arguments):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert not done.stderr
    return done.stdout


def test_every_name_of_the_api_is_offered():
    starred = {}
    exec("from feedersafe import *", starred)
    for name in api.__all__:
        assert getattr(feedersafe, name) is starred[name] is getattr(api, name)
    assert set(api.__all__) <= set(dir(feedersafe))


@pytest.mark.parametrize("name", ["simulat", "_private", "a.b"])
def test_other_names_are_missing_in_the_usual_way(name):
    assert not hasattr(feedersafe, name)


def test_neither_the_import_nor_a_server_loads_the_simulator():
    script = """
import sys, feedersafe
print("numpy" in sys.modules)
import aggregator_server.service, operator_server.service, broker.service, feedersafe_cli.main
from feedersafe import scores
print("simulator" in sys.modules)
feedersafe.simulate
print("simulator" in sys.modules)
"""
    assert python("-c", script).split() == ["False", "False", "True"]


def test_mypy_knows_each_name_and_refuses_others(tmp_path):
    # Only the two modules that make the offer are read: the whole project would take a minute.
    script = tmp_path / "script.py"
    script.write_text("import feedersafe\n" + "".join(f"feedersafe.{n}\n" for n in api.__all__))
    script.write_text(script.read_text() + "feedersafe.simulat\n")
    (settings := tmp_path / "mypy.ini").write_text("[mypy]\nstrict = true\nfollow_imports = skip\n")
    sources = "feedersafe/__init__.py", "simulator/api.py", script
    found = python("-m", "mypy", "--config-file", settings, "--cache-dir", tmp_path, *sources)
    (error,) = [line for line in found.splitlines() if "script.py" in line]
    assert 'no attribute "simulat"' in error
