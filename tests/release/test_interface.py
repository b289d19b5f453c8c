"""Names, signatures, commands and options may be added to, and never taken away."""

import importlib
import json
from functools import reduce
from itertools import product, takewhile
from pathlib import Path

import pytest

import device
import feedersafe
from simulator import api
from tests.release.interface import commands, members, parameters
from tests.release.stored_site import FROZEN, RELEASES

NAMES = {release: json.loads((FROZEN / release / "names.json").read_text()) for release in RELEASES}
MODULES = sorted({name.partition(":")[0] for names in NAMES.values() for name in names})


def takes_the_same_calls(now, released):
    def positional(described):
        return [name.rstrip("=") for name in takewhile(lambda name: "*" not in name, described)]

    kept = all(name in now or f"{name}=" in now for name in released if name != "*")
    required = {name for name in now if "*" not in name and "=" not in name}
    in_order = positional(now)[: len(positional(released))] == positional(released)
    return kept and in_order and required <= set(released)


@pytest.mark.parametrize(
    ("now", "fits"),
    [
        (["a", "b=", "d=", "*", "c="], True),
        (["a=", "b=", "c="], True),
        (["b=", "a=", "*", "c="], False),
        (["a", "b", "*", "c="], False),
        (["a", "*", "b=", "c="], False),
        (["a", "b=", "*", "c=", "d"], False),
        (["a", "b="], False),
    ],
)
def test_the_comparison_of_signatures(now, fits):
    assert takes_the_same_calls(now, ["a", "b=", "*", "c="]) == fits


@pytest.mark.parametrize("module", MODULES)
def test_names_and_signatures_stay(release, module):
    for key, released in NAMES[release].items():
        if not key.startswith(f"{module}:"):
            continue
        *owners, name = key.partition(":")[2].split(".")
        owner = reduce(getattr, owners, importlib.import_module(module))
        assert name in members(owner) if owners else hasattr(owner, name), f"{key} is gone"
        if isinstance(released, list):
            now = parameters(getattr(owner, name))
            assert takes_the_same_calls(now, released), f"{key} took {released}, and takes {now}"
        elif released is not None:
            assert getattr(owner, name) == released, key
        if key.startswith("simulator.api:") and not owners:
            assert getattr(feedersafe, name) is getattr(api, name)


def test_commands_and_options_stay(release):
    today = commands()
    for name, released in json.loads((FROZEN / release / "commands.json").read_text()).items():
        options, arguments = today[name]["options"], today[name]["arguments"]
        gone = [o for o in released["options"] if not {o, o.rstrip("!")} & {*options}]
        assert gone == [], name
        assert {o for o in options if "!" in o} <= {*released["options"]}, name
        assert len(arguments) >= len(released["arguments"]), name
        assert "".join(arguments).count("!") <= "".join(released["arguments"]).count("!"), name


def test_every_choice_of_a_scenario_stays():
    choices = {
        "tracker": ["pi", "aggregate", "stack"],
        "safety": ["none", "block", "online"],
        "profile": ["paper", "field"],
        "engine": ["fast", "opendss"],
    }
    mixes = [dict(zip(choices, mix, strict=True)) for mix in product(*choices.values())]
    others = [{"safety": "mode-count"}, {"date_order": "day-first"}, {"profile": "utility"}]
    others += [{"tracker": "none"}, {"amplitude": "auto"}, {"sets": "distance"}]
    for settings in mixes + others:
        assert settings.items() <= dict(api.load_scenario(**settings)).items()


def test_the_files_that_the_released_package_lists_are_still_there(programs):
    root = Path(device.__file__).parents[1]
    listed = json.loads((programs / "package.json").read_text())["urls"]
    assert [source for _, source in listed if not (root / source).is_file()] == []
