from typing import get_args

import pytest
import typer
from typer.testing import CliRunner

from feedersafe_cli.help_pages import CHOICES
from feedersafe_cli.main import app
from simulator.scenario import Scenario

ROOT = typer.main.get_command(app)
GROUPS = {(): ROOT} | {(n,): c for n, c in ROOT.commands.items() if hasattr(c, "commands")}


def page(*words):
    result = CliRunner().invoke(app, [*words, "--help"], terminal_width=78)
    assert result.exit_code == 0, result.output
    return result.output


def unwrapped(text):
    return "".join(text.split())


@pytest.mark.parametrize("words", GROUPS)
def test_every_summary_is_shown_whole(words):
    shown = unwrapped(page(*words))
    for name, command in GROUPS[words].commands.items():
        assert unwrapped(name + command.help.partition("\n\n")[0]) in shown
        assert "Usage:" in page(*words, name)


def test_every_command_is_in_a_group():
    assert "Start here:\n  demo" in page()
    assert "Other commands" not in page()


def test_options_stand_under_their_headings():
    sections = dict(part.partition(":\n")[::2] for part in page("simulate").split("\n\n"))
    assert "--out" in sections["Options"]
    assert "--ratings" in sections["The feeder"]
    assert "--ratings" not in sections["Options"]


@pytest.mark.parametrize("setting", CHOICES)
def test_every_choice_is_explained(setting):
    shown = unwrapped(page("simulate"))
    choices = get_args(Scenario.model_fields[setting].annotation)
    assert choices
    for choice in choices:
        assert unwrapped(choice + CHOICES[setting][1][choice]) in shown
