"""Signed updates cross between the release and today, in both directions."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import device
from feedersafe.firmware import bytecode, signing
from tests.release.stored_site import SECOND

pytestmark = [pytest.mark.parametrize("release", [SECOND]), pytest.mark.usefixtures("stored")]

# Hands an update to the installer of the `device/` in a given folder. The flash is the working one.
INSTALL = """
import json, sys
from types import SimpleNamespace as Part
sys.path.insert(0, sys.argv[1])
from device.installer import Transfer
client = Part(name="d03", take_routes=len)
board = Part(firmware=Part(client=client), key=int(sys.argv[2], 16), serial=0, slot="lib")
board.note_login, board.on_certificate = len, lambda: None
print(Transfer(board).take(sys.stdin.buffer.read()))
"""
FLASH = Path("site/devices/d03")


def install(firmware_folder, public_key, update):
    command = sys.executable, "-E", "-S", "-c", INSTALL, firmware_folder, public_key
    done = subprocess.run(command, input=update, cwd=FLASH, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode().strip()


def waiting_login():
    return json.loads((FLASH / "login.json").read_text())


def test_todays_firmware_takes_what_the_release_signed():
    today = Path(device.__file__).parents[1]
    key = json.loads((FLASH / "settings.json").read_text())["update_key"]
    assert key == signing.read_public_key(Path("updates/fleet.key.pub"))
    assert install(today, key, Path("updates/firmware.bin").read_bytes()) == "installed"
    assert (FLASH / "a/device/__init__.mpy").read_bytes() == bytes(range(256)) * 3
    assert install(today, key, Path("updates/login.bin").read_bytes()) == "stored"
    assert waiting_login()["change"] == {"port": 18884}


def test_released_firmware_takes_what_is_signed_today(programs, tmp_path):
    public = signing.read_public_key(signing.make_key(tmp_path / "fleet.key"))
    key = signing.read_key(tmp_path / "fleet.key")
    files = bytecode.Bytecode({"device/rules.mpy": b"M\x06 and so on"})
    assert install(programs, public, signing.sign_firmware(key, files, 4)) == "installed"
    assert (FLASH / "a/device/rules.mpy").read_bytes() == files.files["device/rules.mpy"]
    assert install(programs, public, signing.sign_login(key, "d03", 1, {"port": 9})) == "stored"
    assert waiting_login()["change"] == {"port": 9}
