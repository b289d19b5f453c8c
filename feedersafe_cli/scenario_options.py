"""The options that describe a scenario, written once for every command that takes one."""

import functools
import inspect
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any

import typer

from feedersafe.errors import InputError

# The headings under which `--help` lists the options.
_control = functools.partial(typer.Option, rich_help_panel="Control")
_feeder = functools.partial(typer.Option, rich_help_panel="The feeder")
_signal = functools.partial(typer.Option, rich_help_panel="The regulation signal")
_world = functools.partial(typer.Option, rich_help_panel="The simulated world")

# Values are checked by `Scenario`, so that a file and an option get the same messages.
_OPTIONS: dict[str, tuple[Any, Any]] = {
    "feeder": (
        list[Path],
        _feeder(
            metavar="MODEL",
            help="A GridLAB-D or OpenDSS model, `builtin` or `builtin-stressed`. "
            "Repeat it for several feeders.  [default: builtin]",
        ),
    ),
    "fit_homes": (
        bool,
        _feeder(
            "--fit-homes",
            help="Size the homes to the model's own loads. Use it on your own feeder.",
        ),
    ),
    "real_units": (
        bool,
        _feeder("--real-units", help="As --fit-homes, with fewer units that keep a real size."),
    ),
    "only_homes": (
        list[str],
        _feeder(metavar="PATTERN", help="Only loads so named are homes: 'res_*'. Repeatable."),
    ),
    "not_homes": (
        list[str],
        _feeder(metavar="PATTERN", help="Loads so named are not homes: 'ev_*'. Repeatable."),
    ),
    "enrolled": (
        float,
        _feeder(metavar="SHARE", help="The share of homes with our thermostat.  [default: 1]"),
    ),
    "as_is": (bool, _feeder("--as-is", help="Make none of the paper's feeder changes.")),
    "engine": (str, _feeder(metavar="fast|opendss", help="The power flow.  [default: fast]")),
    "coords": (Path, _feeder(help="A CSV of bus positions, for the map.")),
    "ratings": (Path, _feeder(help="A CSV of ratings that the model lacks.")),
    "devices": (Path, _feeder(help="A CSV of real devices and their meters.")),
    "place_homes": (bool, _feeder("--place-homes", help="Split spot loads into homes.")),
    "record": (
        list[str],
        _feeder(
            metavar="ELEMENT",
            help="Write this meter's, line's or transformer's value in each tick. Repeatable.",
        ),
    ),
    "signal": (Path, _signal(help="A CSV, workbook or .mat file.  [default: a synthetic one]")),
    "start": (str, _signal(metavar="TIME", help="Where in the signal: 2020-07-16T10:00.")),
    "minutes": (float, _signal(help="How long.  [default: 60]")),
    "amplitude": (
        str,
        _signal(
            metavar="SHARE|auto",
            help="The regulation offered, as a share of the baseline. With `auto` the aggregator "
            "forecasts its own baseline and offer.  [default: 0.33]",
        ),
    ),
    "prices": (Path, _signal(metavar="FILE", help="PJM's regulation prices, for the revenue.")),
    "column": (str, _signal(help="The signal's column or variable.")),
    "sheet": (str, _signal(help="The signal's sheet, in a workbook.")),
    "date_order": (
        str,
        _signal(metavar="month-first|day-first", help="How to read 01/02/2020 in any file."),
    ),
    "full_scale": (float, _signal(help="The signal's value that stands for 1.")),
    "max_gap_s": (float, _signal(help="Bridge the signal's gaps of up to this many seconds.")),
    "tracker": (
        str,
        _control(metavar="none|pi|aggregate|stack", help="See below.  [default: stack]"),
    ),
    "safety": (
        str,
        _control(metavar="none|block|mode-count|online", help="See below.  [default: online]"),
    ),
    "sets": (str, _control(metavar="effect|distance", help="See below.  [default: effect]")),
    "comm": (
        bool,
        _control(
            "--comm/--no-comm",
            help="Whether the operator tells the aggregator its summary.  [default: comm]",
        ),
    ),
    "gains": (Path, _control(help="Gains saved by `feedersafe tune`.")),
    "transitions": (Path, _control(help="A fleet model saved by `feedersafe identify`.")),
    "intervals": (int, _control(help="Temperature intervals of `aggregate`.  [default: 5]")),
    "weather": (
        Path,
        _world(metavar="FILE", help="Outdoor temperatures: the setting world.outdoor_file."),
    ),
    "household_loads": (
        Path,
        _world(metavar="FILE", help="Meter data, for the homes' other load."),
    ),
    "cars": (
        float,
        _world(
            metavar="SHARE",
            help="The share of homes with an electric car that nobody controls.  [default: 0]",
        ),
    ),
    "car_sessions": (
        Path,
        _world(metavar="FILE", help="The cars' charging sessions.  [default: generated ones]"),
    ),
    "water_heaters": (
        float,
        _world(metavar="SHARE", help="Homes with an enrolled water heater.  [default: 0]"),
    ),
    "hot_water_draws": (
        Path,
        _world(metavar="FILE", help="The homes' hot water, by the minute.  [default: generated]"),
    ),
    "profile": (str, _world(metavar="paper|field|utility", help="See below.  [default: paper]")),
    "seed": (int, _world(help="The same seed repeats a run exactly.  [default: 0]")),
}
_SET = _world(
    "--set", metavar="NAME=VALUE", help="Any other setting, such as world.loss=0.1. Repeatable."
)
_FILE = typer.Argument(
    metavar="[SCENARIO]", help="A TOML file, or a run's summary.json. The options override it."
)

Command = Callable[..., None]


def takes_scenario(
    without: Collection[str] = (), *, records: bool = False, **defaults: object
) -> Callable[[Command], Command]:
    """Give a command the scenario's options. Its first parameter receives the `Scenario`.

    `defaults` hold where neither the file nor an option says otherwise. `records` is for a
    command that writes a run's folder, and so can take --record.
    """

    def decorate(command: Command) -> Command:
        options = {name: option for name, option in _OPTIONS.items() if name not in without}
        if not records:
            options.pop("record", None)
        own = list(inspect.signature(command).parameters.values())[1:]

        @functools.wraps(command)
        def with_scenario(
            scenario_file: Path | None, assignments: list[str] | None, **given: Any
        ) -> None:
            from feedersafe.inputs.settings import merged
            from simulator.scenario import load_scenario

            overrides = _assigned(assignments or [])
            for name in options:
                if (value := given.pop(name)) not in (None, []):
                    overrides[name] = value
            if weather := overrides.pop("weather", None):
                overrides = merged(overrides, {"world": {"outdoor_file": weather}})
            scenario = load_scenario(scenario_file, **overrides)
            unset = {k: v for k, v in defaults.items() if k not in scenario.model_fields_set}
            command(scenario.but(**unset) if unset else scenario, **given)

        parameters = [
            _parameter("scenario_file", Path, _FILE),
            *(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in own),
            *(_parameter(name, *option) for name, option in options.items()),
            _parameter("assignments", list[str], _SET),
        ]
        with_scenario.__dict__["__signature__"] = inspect.Signature(parameters)
        with_scenario.__annotations__ = {p.name: p.annotation for p in parameters}
        return with_scenario

    return decorate


def _parameter(name: str, kind: Any, info: Any) -> inspect.Parameter:
    annotation = Annotated[kind | None, info]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _assigned(assignments: list[str]) -> dict[str, Any]:
    import tomllib

    settings: dict[str, Any] = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        *tables, key = name.strip().replace("-", "_").split(".")
        table = settings
        for part in tables:
            table = table.setdefault(part, {}) if isinstance(table, dict) else table
        if not (equals and key and isinstance(table, dict)):
            raise InputError(f"--set {assignment}: expected NAME=VALUE, such as world.loss=0.1")
        try:
            table[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            table[key] = text
    return settings
