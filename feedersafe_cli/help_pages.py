"""How `--help` is laid out: commands and options in groups, and what each choice means."""

import inspect
from collections.abc import Iterable
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

COMMAND_GROUPS = {
    "Start here": ("demo", "data"),
    "Simulate": ("simulate", "live", "capacity", "review", "season", "study"),
    "Look at inputs and results": ("feeder", "signal", "schedule", "score", "verify"),
    "Fit the trackers to a fleet": ("tune", "identify"),
    "Deploy": ("broker", "aggregator", "intake", "metering", "operator", "device", "service-files"),
    "Look after a deployment": ("dispatch", "roster"),
    "Try a deployment on one machine": ("testbed", "fleet"),
}

#: By option: a heading, and what each of its values means.
CHOICES = {
    "tracker": (
        "Trackers, the aggregator's control laws (--tracker)",
        {
            "stack": "Switches single devices, those nearest their temperature limit first. It "
            "reads every device's reports. The paper's Strategy II.",
            "aggregate": "Broadcasts switching probabilities from a model of the fleet. It reads "
            "only the fleet's total power. The paper's Strategy I.",
            "pi": "Broadcasts one probability from a PI loop on the total. The paper's benchmark.",
            "none": "No aggregator: plain thermostats.",
        },
    ),
    "safety": (
        "Operators, which keep the feeder within its limits (--safety)",
        {
            "online": "Decides as it goes, from measurements. The one for a real feeder.",
            "block": "Takes a fixed set of devices from the aggregator, chosen by knowing the "
            "whole period ahead. The paper's Strategy I.",
            "mode-count": "Also switches its set, to bound how many run at once. The paper's "
            "Strategy II.",
            "none": "No operator: shows what the aggregator alone does to the feeder.",
        },
    ),
    "sets": (
        "How block and mode-count pick their devices (--sets)",
        {
            "effect": "By each one's forecast effect on the limit, then pruned. Smaller sets.",
            "distance": "By their place on the feeder alone: the paper's Appendix A.",
        },
    ),
    "profile": (
        "Profiles, how real the simulated world is (--profile)",
        {
            "paper": "The paper's ideal: known houses, exact sensors and perfect links.",
            "field": "Noisy sensors, lossy links, occupants, compressor protection, and houses "
            "that the servers must learn.",
            "utility": "As field, with two-mass houses, units that differ from their nameplates, "
            "appliances, and only a utility's SCADA and smart meters to measure with.",
        },
    ),
}

_Row = tuple[str, str]


class GroupedCommands(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        grouped = {name for names in COMMAND_GROUPS.values() for name in names}
        others = [name for name in self.commands if name not in grouped]
        for heading, names in {**COMMAND_GROUPS, "Other commands": others}.items():
            commands = ((name, self.commands[name]) for name in names if name in self.commands)
            _section(formatter, heading, ((name, _summary(c.help)) for name, c in commands))


class _GroupedOptions(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[_Row]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if row := parameter.get_help_record(ctx):
                usual = "Arguments" if parameter.param_type_name == "argument" else "Options"
                heading = getattr(parameter, "rich_help_panel", None) or usual
                sections.setdefault(heading, []).append(row)
        for heading, rows in sections.items():
            _section(formatter, heading, rows)
        for parameter in self.params:
            if parameter.name in CHOICES and parameter.metavar:
                heading, meanings = CHOICES[parameter.name]
                offered = parameter.metavar.split("|")
                _section(formatter, heading, (row for row in meanings.items() if row[0] in offered))


def lay_out(app: typer.Typer) -> typer.Typer:
    """Give an app's commands grouped options, and summaries that wrap and are never cut short."""
    for command in app.registered_commands:
        command.cls = _GroupedOptions
        command.short_help = _summary(command.help or inspect.getdoc(command.callback))
    return app


def _summary(description: str | None) -> str:
    return " ".join((description or "").partition("\n\n")[0].split())


def _section(formatter: Any, heading: str, rows: Iterable[_Row]) -> None:
    if listed := list(rows):
        with formatter.section(heading):
            formatter.write_dl(listed, col_max=24)
