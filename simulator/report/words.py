"""How the reports spell names and figures."""

import math

from feedersafe.powerflow.limits import Kind

KINDS: dict[Kind, str] = {
    "undervoltage": "Under-voltage",
    "overvoltage": "Over-voltage",
    "line": "Line current",
    "transformer": "Transformer load",
}
#: What control did to a limit, where it added to a violation.
EFFECTS = {"caused": "new", "worsened": "made worse", "deepened": "with a worse peak"}
TRACKERS = {
    "none": "no aggregator",
    "pi": "PI tracker",
    "aggregate": "aggregate tracker",
    "stack": "priority-stack tracker",
}
SAFETY = {
    "none": "no operator",
    "block": "blocking",
    "mode-count": "mode-count control",
    "online": "online operator",
}
MODELS = {"two-mass": "two-mass", "gridlabd": "GridLAB-D's"}
ABSENT = "–"
HARM_UNIT = "p.u. past the limit × seconds"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    minutes, rest_s = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    parts = ((hours, "h"), (minutes, "min"), (rest_s, "s"))
    return " ".join(f"{number} {unit}" for number, unit in parts if number) or "0 s"


def percent(value: float | None) -> str:
    return ABSENT if value is None else f"{value:.2f} %"


def score(value: float | None) -> str:
    return ABSENT if value is None else f"{value:.3f}"


def harm(value: float | None) -> str:
    """Three figures, with no exponent."""
    if value is None:
        return ABSENT
    decimals = min(max(2 - math.floor(math.log10(value)), 0), 9) if value > 0 else 0
    return f"{value:,.{decimals}f}"


def added_harm(value: float) -> str:
    return ("+" if value > 0 else "-" if value < 0 else "") + harm(abs(value))


def reading(kind: Kind, value: float) -> str:
    """A measured point's value, with its unit."""
    return f"{value:.4f} p.u." if kind.endswith("voltage") else f"{100 * value:.1f} % of rating"
