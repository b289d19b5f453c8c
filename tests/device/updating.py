"""Signed updates for the tests, and an updater that talks through the world's own broker."""

import functools
import json
import struct
import tempfile
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric import rsa

from device import VERSION
from feedersafe.firmware import bytecode, signing
from tests.device.world import TOPICS

NEXT = VERSION + 1


@functools.cache
def _key(_whose):
    return rsa.generate_private_key(65537, 3072)


def key(whose="fleet"):
    return _key(whose)


def public_key():
    return f"{key().public_key().public_numbers().n:x}"


def write_next_version(folder, addition=""):
    """Only the module that holds the version, with any `addition` to it."""
    text = (bytecode.SOURCE / "__init__.py").read_text()
    (folder / "__init__.py").write_text(
        text.replace(f"VERSION = {VERSION}", f"VERSION = {NEXT}") + addition
    )


@functools.cache
def _this_version():
    return bytecode.compile_firmware().files


def next_version(addition="", signer="fleet", version=NEXT):
    with tempfile.TemporaryDirectory() as scratch:
        write_next_version(Path(scratch), addition)
        files = {**_this_version(), **bytecode.compile_firmware(Path(scratch)).files}
    return signing.sign_firmware(key(signer), bytecode.Bytecode(files), version)


def pieces(update):
    return [struct.pack("<BI", 1, at) + update[at : at + 384] for at in range(0, len(update), 384)]


async def status(world):
    world.broker.last.pop(TOPICS.version(), None)
    world.broker.send(TOPICS.update(), b"?")
    await world.until(lambda: TOPICS.version() in world.broker.last, 20)
    return json.loads(world.broker.last[TOPICS.version()])


async def send(world, update, after_each=None):
    """Returns the board's state at the end."""
    every = pieces(update)
    for first in range(0, len(every), 16):
        for piece in every[first : first + 16]:
            world.broker.send(TOPICS.update(), piece)
        state = (await status(world))["state"]
        if after_each:
            await after_each()
    return state
