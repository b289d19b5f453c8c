"""The integration itself is tested in Home Assistant, by `make test-home-assistant`."""

import ast
import json
import sys

import pytest

from feedersafe import __version__
from feedersafe.errors import InputError
from feedersafe.firmware.home_assistant import export_integration


def test_the_folder_is_whole_and_needs_only_home_assistant(tmp_path):
    folder = export_integration(tmp_path)
    assert json.loads((folder / "manifest.json").read_text())["version"] == __version__
    packages = set()
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                packages |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                packages.add(node.module.partition(".")[0])
            elif isinstance(node, ast.ImportFrom) and node.module:
                place = path.parent.joinpath(*node.module.split("."))
                assert place.is_dir() or place.with_suffix(".py").exists()
    assert packages - sys.stdlib_module_names == {"homeassistant", "voluptuous"}


def test_it_replaces_an_earlier_version_and_nothing_else(tmp_path):
    folder = export_integration(tmp_path)
    (folder / "old.py").touch()
    (folder.parent / "neighbour").mkdir()
    export_integration(tmp_path)
    assert not (folder / "old.py").exists()
    assert {path.name for path in (*tmp_path.iterdir(), *folder.parent.iterdir())} == {
        "custom_components",
        "feedersafe",
        "neighbour",
    }
    (folder / "manifest.json").write_text("someone's own")
    with pytest.raises(InputError, match="is not this integration"):
        export_integration(tmp_path)
    with pytest.raises(InputError, match="cannot be written"):
        export_integration(folder / "manifest.json")
    assert (folder / "manifest.json").read_text() == "someone's own"
