"""The part of OpenDSS's language that is passed on. What is not listed never reaches OpenDSS."""

from functools import cache, lru_cache
from pathlib import Path

from feedersafe.feeder.sources import Place, shown
from feedersafe.inputs.text import nearest


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


#: Classes that describe equipment, and may be defined before there is a circuit.
LIBRARY = _set(
    "linecode wiredata cndata tsdata linespacing linegeometry xfmrcode xycurve tcc_curve loadshape"
)
#: Classes that make up the network, and so stay in a feeder's script.
NETWORK = _set(
    "linecode wiredata cndata tsdata linespacing linegeometry xfmrcode xycurve line vsource isource"
    " transformer autotrans capacitor reactor fault generator pvsystem storage indmach012"
)
#: Controls that act when the file is solved at its own loads, and then stay as they are.
IDLE_CONTROLS = _set("invcontrol expcontrol storagecontroller gendispatcher")
#: Classes that have no bearing on a single power flow at the fundamental frequency.
IRRELEVANT = _set("monitor spectrum tshape priceshape growthshape dynamicexp")
UNSUPPORTED = _set(
    "vccs upfc upfccontrol espvlcontrol gicsource gicline gictransformer vsconverter windgen"
    " generic5 fmonitor"
)

#: Properties that load a library, open a file, or make OpenDSS write one.
REFUSED_PROPERTIES = _set(
    "usermodel userdata shaftmodel shaftdata dynadll dynadata csvfile sngfile dblfile pqcsvfile"
)
IRRELEVANT_PROPERTIES = _set(
    "debugtrace eventlog spectrum growth cvrcurve tyearly tdaily tduty dynamiceq dynout"
    " controlsignal memorymapping"
)
SHAPE_PROPERTIES = ("yearly", "daily", "duty")
FOLLOW_SHAPES = _set("load generator pvsystem storage")
#: Properties that name one object or bus.
REFERENCES = _set(
    "bus bus1 bus2 vbus linecode geometry spacing xfmrcode wire cncable tscable like transformer"
    " capacitor element monitoredobj switchedobj"
)
REFERENCE_LISTS = _set("buses wires cncables tscables")
#: The least and most of each count. OpenDSS sizes its memory by them, unchecked.
COUNTS = {
    "phases": (1, 24),
    "nphases": (1, 24),
    "nconds": (1, 24),
    "cond": (1, 24),
    "windings": (2, 8),
    "wdg": (1, 8),
    "winding": (1, 8),
    "tapwinding": (1, 8),
    "terminal": (1, 8),
    "monitoredterm": (1, 8),
    "switchedterm": (1, 8),
    "numsteps": (1, 100),
    "numtaps": (1, 10_000),
    "seasons": (1, 100),
    "npts": (1, 1_000_000),
    "numallociterations": (1, 100),
}

NETWORK_OPTIONS = _set(
    "defaultbasefrequency basefrequency voltagebases earthmodel longlinecorrection genmult"
)
SOLUTION_OPTIONS = _set(
    "tolerance loadmult algorithm controlmode allocationfactors cfactors numallociterations"
    " neglectloady"
)
#: Options that would change the power flow, unless their value starts with one of these.
UNSUPPORTED_OPTIONS = {"year": "0", "loadmodel": "p", "cktmodel": "m", "seasonrating": "nf"}
UNSUPPORTED_COMMANDS = _set(
    "makeposseq reduce remove distribute estimate reconductor rephase obfuscate capacity"
)
PROGRAM_COMMANDS = _set("doscmd fileedit formedit alignfile")


@cache
def words() -> dict[str, tuple[str, ...]]:
    """`commands`, `options`, and the properties of each class that is passed on."""
    _, *sections = Path(__file__).with_name("words.txt").read_text("utf-8").split("\n[")
    parts = (section.partition("]") for section in sections)
    return {name: tuple(body.split()) for name, _, body in parts}


@cache
def classes() -> frozenset[str]:
    return (IRRELEVANT | UNSUPPORTED).union(words()) - {"commands", "options"}


def spell_out(section: str, word: str, place: Place) -> str:
    """The command, option or property that `word` is, or abbreviates."""
    if full := _completion(section, word.lower()):
        return full
    what = {"commands": "an OpenDSS command", "options": "an OpenDSS option"}
    meant = nearest(word, words()[section])
    hint = f"Did you mean {meant}?" if meant else "Correct it or remove it"
    raise place.error(
        f"{shown(word)!r} is not {what.get(section, f'a property of {section}')}. {hint}"
    )


@lru_cache(maxsize=4096)
def _completion(section: str, word: str) -> str | None:
    known = words()[section]
    return word if word in known else next((w for w in known if word and w.startswith(word)), None)
