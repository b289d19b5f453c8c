"""The paper's feeder and a day of RegD: where they are published, and fetching them."""

import hashlib
import http.client
import urllib.error
import urllib.request
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from feedersafe.errors import InputError, RunError
from feedersafe.system.files import write_atomic

GITHUB = "https://raw.githubusercontent.com"
_TIMEOUT_S = 20


@dataclass(frozen=True)
class PublicFile:
    what: str
    repository: str
    commit: str
    path: str
    size: int
    sha256: str

    @property
    def name(self) -> str:
        return PurePosixPath(self.path).name

    def url(self, server: str = GITHUB) -> str:
        return f"{server.rstrip('/')}/{self.repository}/{self.commit}/{self.path}"

    def matches(self, content: bytes) -> bool:
        return hashlib.sha256(content).hexdigest() == self.sha256


FEEDER = PublicFile(
    "the paper's feeder, from PNNL's taxonomy",
    "gridlab-d/Taxonomy_Feeders",
    "9c88d1ab16bc91e9cf3f47d2adfdbd37d5210f16",
    "R1-12.47-1.glm",
    852_900,
    "18c99e2bbe0790cc1760f988f889cb92c3dbd449e6944080b1b6fe55bd891959",
)
SIGNAL = PublicFile(
    "PJM's RegD signal of 16 July 2020",
    "Rick10119/Integrating-Fast-response-Capability-into-Virtual-Power-Plant-Operation-for-"
    "Ancillary-Services",
    "cd326284c14151eeed9ae35f5b8e1bee8600e771",
    "data_prepare/param_day_15.mat",
    302_589,
    "721c4452f9bc3519c0c98e0f72ffdf49cd026c7305a974d016f0273e3d33d6c4",
)


def fetch(file: PublicFile, folder: Path, server: str = GITHUB) -> bool:
    """Put the file in `folder`, if its hash is right. Returns False if it was there already."""
    target = folder / file.name
    if target.is_file():
        if file.matches(_read(target)):
            return False
        # It may be the user's own edit of the model.
        raise InputError(f"{target}: is not the published file; move it away, or use another --out")
    if not server.startswith(("http://", "https://")):
        raise InputError(f"--mirror {server}: should start with http:// or https://")
    try:
        with urllib.request.urlopen(file.url(server), timeout=_TIMEOUT_S) as response:
            content = response.read(file.size + 1)
    except (OSError, http.client.HTTPException, ValueError) as error:
        cause = error.reason if type(error) is urllib.error.URLError else error
        raise _by_hand(file, target, f"could not be downloaded: {cause}") from None
    if not file.matches(content):
        raise _by_hand(file, target, "came with the wrong SHA-256, and was not kept")
    write_atomic(target, content)
    return True


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def _by_hand(file: PublicFile, target: Path, cause: str) -> RunError:
    return RunError(
        f"{file.name} {cause}\n  get it from {file.url()}\n  save it as  {target}\n"
        f"  its SHA-256 {file.sha256}"
    )
