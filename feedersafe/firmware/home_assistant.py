"""What a home needs to join through Home Assistant: the integration's folder, and its enrolment."""

import base64
import json
import re
import shutil
import tempfile
import textwrap
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import device
from feedersafe import __version__
from feedersafe.errors import InputError

ENROLMENT_FILE = "enrolment.txt"

_DEVICE = Path(device.__file__).parent
_INTEGRATION = _DEVICE / "home_assistant"
_DOMAIN = "feedersafe"
#: `device.settings` imports this only for settings that the integration has refused already.
_FOR_WATER_HEATERS = "tank_settings"
#: `from device import a, b` or `from device.a import b`. The firmware imports in no other way.
_IMPORT = re.compile(r"^( *from )device(?:\.(\w+))? import (.*)", re.MULTILINE)


def encode_enrolment(settings: Mapping[str, Any]) -> str:
    """A device's settings, as text that survives mail and chat. The integration decodes it.

    zlib's checksum shows whether the text was pasted whole.
    """
    kept = {key: value for key, value in settings.items() if key not in ("wifi", "update_key")}
    packed = base64.b64encode(zlib.compress(json.dumps(kept).encode())).decode()
    lines = "\n".join(textwrap.wrap(packed, 64))
    return f"BEGIN FEEDERSAFE ENROLMENT\n{lines}\nEND FEEDERSAFE ENROLMENT\n"


def export_integration(out: Path) -> Path:
    """Write `out/custom_components/feedersafe`, in place of any earlier version, and return it."""
    target = out / "custom_components" / _DOMAIN
    if target.exists() and not _is_replaceable(target):
        raise InputError(f"{target}: exists, and is not this integration; move it away first")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        # Outside custom_components, where Home Assistant would load what an interruption left.
        with tempfile.TemporaryDirectory(dir=out, prefix=".feedersafe-") as scratch:
            new = Path(scratch, "new")
            for name, text in _files().items():
                (new / name).parent.mkdir(parents=True, exist_ok=True)
                (new / name).write_text(text, "utf-8")
            if target.exists():
                shutil.move(target, Path(scratch, "old"))
            shutil.move(new, target)
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror}") from None
    return target


def _is_replaceable(folder: Path) -> bool:
    try:
        manifest = folder / "manifest.json"
        return not any(folder.iterdir()) or json.loads(manifest.read_bytes())["domain"] == _DOMAIN
    except (OSError, ValueError, LookupError, TypeError):
        return False


def _files() -> dict[str, str]:
    """The integration, with the firmware's modules that it needs in its subpackage `device`."""
    own = {path.name: path.read_text("utf-8") for path in _INTEGRATION.glob("*.py")}
    files = {name: _relative(text, ".device") for name, text in own.items()}
    for name, text in _firmware_modules(own.values()).items():
        files[f"device/{name}.py"] = _relative(text, ".")
    for path in _INTEGRATION.rglob("*.json"):
        files[path.relative_to(_INTEGRATION).as_posix()] = path.read_text("utf-8")
    manifest = json.loads(files["manifest.json"]) | {"version": __version__}
    return files | {"manifest.json": json.dumps(manifest, indent=2) + "\n"}


def _firmware_modules(sources: Iterable[str]) -> dict[str, str]:
    """The source of each module that these import, directly or not, by its name."""
    modules = {"__init__": (_DEVICE / "__init__.py").read_text("utf-8")}
    unread = list(sources)
    while unread:
        for _, module, names in _IMPORT.findall(unread.pop()):
            for name in [module] if module else re.findall(r"\w+", names):
                path = _DEVICE / f"{name}.py"
                if name not in (*modules, _FOR_WATER_HEATERS) and path.exists():
                    modules[name] = path.read_text("utf-8")
                    unread.append(modules[name])
    return modules


def _relative(source: str, package: str) -> str:
    """Import from `package`, so that no top-level `device` can clash with another integration's."""

    def rewrite(found: re.Match[str]) -> str:
        start, module, names = found.groups()
        place = f"{package.rstrip('.')}.{module}" if module else package
        return f"{start}{place} import {names}"

    return _IMPORT.sub(rewrite, source)
