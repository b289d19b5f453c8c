"""What a page is made of, and how it is written."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache as once
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np
from jinja2 import BytecodeCache, Environment, PackageLoader, StrictUndefined
from jinja2.bccache import Bucket

from feedersafe import __version__
from feedersafe.system import cache
from feedersafe.system.files import write_atomic
from simulator.report.charts import GRID


@dataclass(frozen=True)
class Tile:
    """One headline figure."""

    label: str
    value: str
    detail: str = ""
    #: `good`, `near`, `broken`, or empty for no judgement.
    tone: str = ""


@dataclass(frozen=True)
class Table:
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    #: The columns that hold figures, which are set flush right.
    figures: Sequence[int] = ()
    caption: str = ""


def write_page(template: str, path: Path | str, **content: object) -> None:
    page = _environment().get_template(template).render(**content)
    # A file name that is not valid Unicode must not cost the user their report.
    write_atomic(Path(path), page.encode(errors="replace"))


class _CompiledTemplates(BytecodeCache):
    """Compiling the templates takes longer than drawing a report with them."""

    def load_bytecode(self, bucket: Bucket) -> None:
        if (arrays := cache.load(self._name(bucket))) is not None:
            bucket.bytecode_from_string(arrays["code"].tobytes())

    def dump_bytecode(self, bucket: Bucket) -> None:
        code = np.frombuffer(bucket.bytecode_to_string(), np.uint8)
        cache.save(self._name(bucket), {"code": code})

    def _name(self, bucket: Bucket) -> str:
        # This file holds the options that are compiled in.
        own = Path(__file__).read_bytes()
        return cache.key(bucket.key, bucket.checksum, jinja2.__version__, sys.version, own)


def _css_string(text: str) -> str:
    return '"' + "".join(c if c.isalnum() else f"\\{ord(c):06x} " for c in text) + '"'


@once
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("simulator.report"),
        bytecode_cache=_CompiledTemplates(),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["css_string"] = _css_string
    dashboards = files("feedersafe") / "web" / "static"
    environment.globals.update(
        version=__version__,
        grid=GRID,
        house_style=(dashboards / "style.css").read_text("utf-8"),
        icon=(dashboards / "icon.svg").read_text("utf-8"),
    )
    return environment
