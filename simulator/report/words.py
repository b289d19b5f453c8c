"""How the reports spell names and figures."""

from feedersafe.powerflow.limits import Kind

KINDS: dict[Kind, str] = {
    "undervoltage": "Under-voltage",
    "overvoltage": "Over-voltage",
    "line": "Line current",
    "transformer": "Transformer load",
}
TRACKERS = {
    "none": "no aggregator",
    "pi": "PI tracker",
    "aggregate": "aggregate tracker",
    "stack": "priority-stack tracker",
}
SAFETY = {
    "none": "no safety control",
    "block": "blocking",
    "mode-count": "mode-count control",
    "online": "online operator",
}
ABSENT = "–"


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


def reading(kind: Kind, value: float) -> str:
    """A measured point's value, with its unit."""
    return f"{value:.4f} p.u." if kind.endswith("voltage") else f"{100 * value:.1f} % of rating"
