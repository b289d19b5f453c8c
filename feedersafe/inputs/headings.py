"""What a column's heading says, in any spelling: its words, and the unit among them."""

import re
import unicodedata
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from feedersafe.errors import InputError
from feedersafe.inputs.text import quoted

if TYPE_CHECKING:
    from feedersafe.arrays import Floats

_Value = TypeVar("_Value", float, "Floats")


class Unit(NamedTuple):
    symbol: str
    quantity: str
    scale: float = 1.0
    zero: float = 0.0
    """`(value - zero) * scale` is in kW, kVA, A or °C."""

    def rivals(self, other: "Unit") -> bool:
        """Whether one column could be in either, as in kW or MW, or in kW or kWh."""
        quantities = {self.quantity, other.quantity}
        return self != other and (len(quantities) == 1 or quantities == {"power", "energy"})

    def to(self, wanted: "Unit", value: _Value) -> _Value:
        return (value - self.zero) * (self.scale / wanted.scale) + wanted.zero


KW = Unit("kW", "power")
KWH = Unit("kWh", "energy")
USD_PER_MW = Unit("$/MW", "price")
CELSIUS = Unit("°C", "temperature")
FAHRENHEIT = Unit("°F", "temperature", 1 / 1.8, 32)

_UNITS = {
    spelling: unit
    for spellings, unit in {
        "w watt watts": Unit("W", "power", 0.001),
        "kw kws kwe kwac kilowatt kilowatts kwatt kwatts": KW,
        "mw mws mwe mwac megawatt megawatts megw mwatt mwatts": Unit("MW", "power", 1e3),
        "gw gigawatt gigawatts": Unit("GW", "power", 1e6),
        "milliwatt milliwatts": Unit("mW", "milliwatts"),
        "wh": Unit("Wh", "energy", 0.001),
        "kwh kwhr": KWH,
        "mwh mwhr": Unit("MWh", "energy", 1e3),
        "va": Unit("VA", "apparent power", 0.001),
        "kva": Unit("kVA", "apparent power"),
        "mva": Unit("MVA", "apparent power", 1e3),
        "kvar": Unit("kvar", "reactive power"),
        "mvar": Unit("Mvar", "reactive power", 1e3),
        "a amp amps ampere amperes": Unit("A", "current"),
        "ka kiloamps": Unit("kA", "current", 1e3),
        "varh kvarh": Unit("kvarh", "reactive energy"),
        "vah kvah": Unit("kVAh", "apparent energy"),
        "volt volts kv": Unit("V", "voltage"),
        "hz mhz hertz": Unit("Hz", "frequency"),
        "therm therms ccf m3": Unit("therms or m³", "gas or water"),
        "hp horsepower": Unit("hp", "horsepower"),
        "btu btuh kbtu mmbtu": Unit("Btu", "heat"),
        "ton tons": Unit("tons", "cooling"),
        "percent pct": Unit("%", "share", 0.01),
        "pu perunit": Unit("p.u.", "share"),
        "c degc celsius celcius centigrade": CELSIUS,
        "f degf fahr fahrenheit farenheit": FAHRENHEIT,
        "k degk kelvin": Unit("K", "temperature", 1, 273.15),
        "rankine degr": Unit("°R", "temperature", 1 / 1.8, 491.67),
    }.items()
    for spelling in spellings.split()
}
_RESPELLINGS = [
    (re.compile(pattern), spelling)
    for pattern, spelling in (
        (r"(?i)(kilo|mega|giga|milli)[ _-]?watt", lambda found: f" {found[1]}watt".lower()),
        (r"(?i)(?:(k)ilo|(m)ega|\b)watts?[ _-]?h(ou)?rs?\b", r" \1\2wh "),
        (r"(?i)(?<![a-z])([kmg])[ .](wh?|var?)(?![a-z])", r"\1\2"),
        (r"(?i)(?<![a-z])([km]w)[ ·*-]h(?![a-z])", r"\1h"),
        (r"(?i)(?<![a-z])(p\. ?u|per[ _-]unit)", "pu"),
        (r"(?i)(?<![a-z])([km]?w)h ?/ ?h(?![a-z])", r"\1"),
        (r"(?i)(?<![a-z])(mhz|kvarh|kvah)(?![a-z])", lambda found: found[1].lower()),
        (r"(?<![A-Za-z])mW(?![a-z])", "milliwatt"),
        (r"k(?=W|VA)|(?<![a-z])k(?=A)", "K"),
        (r"%", " percent "),
        (r"[°º˚]", " "),
        (r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " "),
    )
]
# Words written as one, with no capital to part them. A short unit needs a stem that is known.
_GLUED = re.compile(
    r"(.+?)([kmg]wh?|[km]var?|watts?|deg[cfk]|celsius|fah?renheit|kelvin|utc|gmt)"
    r"|([km]w|utc|gmt)([a-z]{4,})"
    r"|(.*(?:power|target|setpoint|reference|desired|response|actual|measured|output|load|\d))(w)"
    r"|(.*(?:temp|temperature|tmp|bulb|air|outdoor|outside|oat|degrees?))([cfk])"
    r"|(.*(?:time|timestamp|elapsed))(ms|sec|seconds|min|minutes|h|hr|hours|[ecmp][sdp]t)"
)
_MONEY = r"[$€£¢]|(?<![a-z])(?:usd|eur|gbp|aud|cad|dollars?|cents?|pence|[cp](?= ?/ ?kwh))"
_PRICE = re.compile(rf"(?i)({_MONEY})(?![a-z])(?:[ _]*(?:/|per)?[ _]*Δ?([km])w(?:[- ]?h)?)?")
_RATE = re.compile(r"(?i)(?<![a-z])[km]w[ _]*(/|per)[ _]*(min|minute|s|sec|second)(?![a-z])")
_UNIT_STATEMENT = re.compile(
    r"(?i)(?:\b(?:units?(?: of measure(?:ment)?)?|uom|einheit)\b[ :=]*(?:is |are )?|\bin )"
    r"[(\[]?([^\s,;)\]]+)|[(\[]([^()\[\]]+)[)\]]$"
)
_MULTIPLE = re.compile(
    r"(?i)(?:[(\[] *(?:in )?|(?<![a-z])[x×*] ?)(?:10+(?:[,. ]000)*|0[.,]0*1|1e-?\d)s?(?![\d.]| ?"
    r"(?:m|s|min|sec|h)\b)|10 ?\^|'000|thousands|tenths|hundreds"
)


def column_key(heading: str) -> str:
    """What is left of a heading without case, spaces and punctuation: `Power (kW)` is `powerkw`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", heading).casefold()))


def words_of(heading: str) -> list[str]:
    """`SetpointMW`, `SETPOINTMW` and `setpoint [MW]` all give `setpoint` and `mw`."""
    text = unicodedata.normalize("NFKC", heading[:200].replace("º", "°"))
    for pattern, spelling in _RESPELLINGS:
        text = pattern.sub(spelling, text)
    words = []
    for word in re.findall(r"[^\W_]+", text.casefold()):
        glued = None if word in _UNITS else _GLUED.fullmatch(word)
        words += [part for part in glued.groups() if part] if glued else [word]
    return words


def split_unit(heading: str, ignoring: tuple[str, ...] = ()) -> tuple[str, Unit | None]:
    """The heading's key without its unit, and that unit, unless it is of an ignored quantity.

    A lone letter may be a label, as in `Meter A (kW)`, so any longer unit comes before it.
    """
    if price := _PRICE.search(heading):
        is_dollars = price[1].lower() in ("$", "usd", "dollar", "dollars")
        per_mw = USD_PER_MW if (price[2] or "m").lower() == "m" else Unit("$/kW", "price", 1e3)
        stem = "".join(words_of(_PRICE.sub(" ", heading)))
        return stem, per_mw if is_dollars else Unit(price[0], "other currency")
    if rate := _RATE.search(heading):
        return "".join(words_of(_RATE.sub(" ", heading))), Unit(rate[0], "ramp rate")
    words = words_of(heading)
    found = [w for w in words if w in _UNITS and _UNITS[w].quantity not in ignoring]
    if not found:
        return "".join(words), None
    word = max(reversed(found), key=lambda word: len(word) > 1)
    name = "".join(w for w in words if w not in (word, "in", "deg", "degree", "degrees"))
    return name, _UNITS[word]


def lone_unit(text: str) -> Unit | None:
    """The unit in a cell that holds nothing else."""
    stem, unit = split_unit(text)
    return None if stem else unit


def units_stated(cells: list[str]) -> list[Unit]:
    """From a line above a table, such as `UOM,kWh`, `All values in MW` or `Load (kW)`."""
    filled = [cell for cell in cells if cell]
    text = " ".join(filled)[:300].strip("#/ ")
    if len(filled) > 2:
        return []
    said = [text, *(found[1] or found[2] for found in _UNIT_STATEMENT.finditer(text))]
    # "In a" is no current, and a lone letter is no unit unless it is called one.
    sure = [each for each in said if len(each) > 1 or "unit" in text.lower() or each == "W"]
    return [unit for each in sure if (unit := lone_unit(each))]


def check_unit(place: str, heading: str, unit: Unit, wanted: Unit) -> None:
    """Refuse a column whose figures cannot be converted to the `wanted` unit."""
    refuse_multiple(place, heading)
    if unit.quantity != wanted.quantity:
        raise InputError(
            f"{place}: column {quoted(heading)} is in {unit.symbol} ({unit.quantity}); "
            f"give the {wanted.quantity} in {wanted.symbol}"
        )


def power_unit(heading: str) -> Unit | None:
    return split_power_unit(heading)[1]


def split_power_unit(heading: str) -> tuple[str, Unit | None]:
    """For a column that should hold power. `Power A` and `Home C` name no unit."""
    in_amperes = re.search(r"(?i)[(\[]a[)\]]|amp(s|eres?)\b", heading)
    return split_unit(heading, ("temperature",) if in_amperes else ("temperature", "current"))


def refuse_multiple(place: str, heading: str) -> None:
    if found := _MULTIPLE.search(unicodedata.normalize("NFKC", heading.replace("³", "^3"))):
        raise InputError(
            f"{place}: column {quoted(heading)} is in multiples of its unit "
            f"({found[0].strip('([ ')}); multiply them out"
        )
