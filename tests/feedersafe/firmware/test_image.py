import asyncio
import json
import subprocess
import sys
import time

import pytest

from broker.deployment import temporary_deployment
from broker.device_requests import Request
from broker.provisioning import provision
from broker.running import start_broker
from feedersafe.errors import InputError
from feedersafe.firmware.image import build_image
from tests.device.servers import HOST, TimeServer
from tests.feedersafe.firmware.bench import SETTINGS, Board, files_on
from tests.feedersafe.firmware.binaries import BANNER, CHIPS, NO_FILESYSTEM, binary, program

MEGABYTE = 1 << 20


@pytest.fixture
def build(tmp_path):
    def build(content, settings=None, flash_size=None):
        (tmp_path / "micropython.bin").write_bytes(content)
        return build_image(tmp_path / "micropython.bin", settings, flash_size)

    return build


def test_provisioned_image_boots_cools_and_logs_in_over_tls(micropython, cli, tmp_path):
    source, image, chip = (tmp_path / name for name in ("micropython.bin", "ann.bin", "flash"))
    source.write_bytes(binary(partitions=NO_FILESYSTEM))
    clock = TimeServer()
    choices = {"wifi.ssid": "café 🏠", "wifi.ntp_host": HOST, "wifi.ntp_port": clock.port}
    choices |= {"protection.min_off_s": 0, "protection.boot_spread_s": 0}

    async def power_on(deployment):
        async with start_broker(deployment), asyncio.timeout(90):
            with clock.socket, Board(micropython, chip) as board:
                while b"broker: connected" not in board.console:
                    clock.serve(time.time_ns() // 1_000_000)
                    await asyncio.sleep(0.005)
                board.until("relay 1")

    with temporary_deployment({"north": []}, tls=True) as deployment:
        provision(deployment, [Request("ann", None, choices)], tmp_path)
        options = ("--micropython", source, "--settings", "ann", "--flash-size", "4MB")
        done = cli("device", "image", *options, cwd=tmp_path)
        assert "esptool --chip esp32 --port PORT write-flash 0 ann.bin" in done.stdout, done.stderr
        assert image.stat().st_size == 4 * MEGABYTE
        assert image.stat().st_mode & 0o077 == 0
        chip.write_bytes(image.read_bytes()[2 * MEGABYTE :])
        asyncio.run(power_on(deployment))
    assert json.loads(files_on(chip)["settings.json.good"])["wifi"]["ssid"] == "café 🏠"


@pytest.mark.parametrize("name", CHIPS)
def test_each_part_lands_at_its_chips_address(build, name):
    image = build(binary(name))
    assert image.chip == name
    assert image.content.startswith(b"\xff" * CHIPS[name][1] + binary(name))
    assert image.content[0x8000:0x8002] == b"\xaa\x50"
    assert image.content[0x200008:0x200010] == b"littlefs"
    assert len(image.content) == 0x280000


def test_image_is_what_esptool_would_merge(build, tmp_path):
    image = build(binary(), SETTINGS)
    (tmp_path / "files").write_bytes(image.content[0x200000:])
    merge = "--chip esp32 merge-bin -o merged 0x1000 micropython.bin 0x200000 files"
    subprocess.run([sys.executable, "-m", "esptool", *merge.split()], cwd=tmp_path, check=True)
    assert (tmp_path / "merged").read_bytes() == image.content


def test_binary_that_is_padded_from_address_0_gives_the_same_image(build):
    assert build(b"\xff" * 0x1000 + binary()) == build(binary())


def test_unlisted_filesystem_runs_from_the_last_partition_to_the_end_of_flash(build):
    partitions = [("romfs", 1, 0x200000, 0x40000), *NO_FILESYSTEM]
    filesystem = build(binary(partitions=partitions), flash_size="8 mb").filesystem
    assert (filesystem.address, filesystem.end) == (0x240000, 8 * MEGABYTE)


def flipped(content, at):
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


WRONG = {
    "empty": (b"", None, "not firmware for an ESP32"),
    "web page": (b"<!doctype html>", None, "not firmware for an ESP32"),
    "uf2": (b"UF2\nWQ]\x9e" + bytes(504), None, r"is a \.uf2 file"),
    "esp8266": (b"\xe9\x03\x00\x00" + b"\x40\x10" * 50, None, "ESP8266"),
    "app-bin": (program("esp32", b"MicroPython"), None, "no partition table"),
    "cut in the table": (binary()[:0x7010], None, "cut short"),
    "cut in the header": (binary()[:0xF004], None, "cut short"),
    "cut in the code": (binary()[:-100], None, "cut short"),
    "cut in the hash": (binary()[:-1], None, "cut short"),
    "damaged code": (flipped(binary(), 0xF080), None, "damaged"),
    "damaged table": (flipped(binary(), 0x7005), None, "damaged partition table"),
    "other firmware": (binary(banner=b"Tasmota"), None, "not MicroPython"),
    "too old": (binary(banner=b"MicroPython v1.19.1"), None, "needs 1.23 or later"),
    "too new": (binary(banner=b"MicroPython v2.0.0"), None, "bytecode it loads is not known"),
    "fat": (binary(partitions=[*NO_FILESYSTEM, ("ffat", 1, 0x200000, MEGABYTE)]), None, "FAT"),
    "no flash size": (binary(partitions=NO_FILESYSTEM), None, "--flash-size 4MB"),
    "odd flash size": (binary(), "3MB", "should be one of"),
    "small flash": (binary(), "2MB", "more than the board has"),
    "no room": (binary(partitions=NO_FILESYSTEM), "2MB", "leaves 0 KB"),
    "an image": (binary().ljust(0x1FF000, b"\xff") + b"littlefs", None, "already holds"),
}


@pytest.mark.parametrize("case", WRONG)
def test_wrong_binary_is_refused_with_its_cause(build, case):
    content, flash_size, cause = WRONG[case]
    with pytest.raises(InputError, match=cause):
        build(content, flash_size=flash_size)


@pytest.mark.parametrize(("name", "pin"), [("esp32", 6), ("esp32", 34), ("esp32c3", 26)])
def test_relay_on_a_pin_that_the_chip_cannot_drive_is_refused(build, name, pin):
    with pytest.raises(InputError, match=f"pins.relay is {pin}, which an {name} cannot"):
        build(binary(name), {**SETTINGS, "pins": {"relay": pin}})


@pytest.mark.parametrize(
    ("name", "board", "pins", "cause"),
    [
        ("esp32", b"", {"onewire": 12}, "strapping pin"),
        ("esp32", b"", {"sensor": "sht3x", "scl": 15}, "strapping pin"),
        ("esp32", b"", {"meter_tx": 17, "meter_rx": 2}, "strapping pin"),
        ("esp32", b"", {"led": 1}, "the console"),
        ("esp32c3", b"", {"relay": 5, "button": 20}, "the console"),
        ("esp32", b"ESP32 module with SPIRAM", {"meter_tx": 17, "meter_rx": 23}, "the PSRAM"),
        ("esp32s3", b"ESP32S3 module with Octal-SPIRAM", {"relay": 35}, "the PSRAM"),
    ],
)
def test_pin_that_the_board_needs_for_itself_is_refused(build, name, board, pins, cause):
    with pytest.raises(InputError, match=f"{cause}.*; choose from"):
        build(binary(name, banner=BANNER + board), {**SETTINGS, "pins": pins})


def test_pins_of_the_guide_suit_the_build_for_psram(build):
    relays = {"relay": 26, "fan_relay": 25, "heat_relay": 33, "valve_relay": 32}
    panel = {"button": 27, "up_button": 13, "down_button": 14, "mode_button": 18, "led": 2}
    pins = relays | panel | {"meter_tx": 19, "meter_rx": 23}
    content = binary(banner=BANNER + b"ESP32 module with SPIRAM")
    assert build(content, {**SETTINGS, "pins": pins}).chip == "esp32"


def test_command_overwrites_no_file_unasked(cli, tmp_path):
    (tmp_path / "micropython.bin").write_bytes(binary())
    (tmp_path / "thermostat.bin").write_bytes(b"mine")
    command = ("device", "image", "--micropython", "micropython.bin")
    assert "use --replace" in cli(*command, cwd=tmp_path).stderr
    assert cli(*command, "--replace", "--out", "micropython.bin", cwd=tmp_path).returncode == 2
    assert (tmp_path / "thermostat.bin").read_bytes() == b"mine"
    assert (tmp_path / "micropython.bin").read_bytes() == binary()


def test_missing_tools_are_named_with_the_install_command(build, monkeypatch):
    monkeypatch.setitem(sys.modules, "littlefs", None)
    with pytest.raises(InputError, match=r"littlefs-python; .*install 'feedersafe\[firmware\]'"):
        build(binary())
