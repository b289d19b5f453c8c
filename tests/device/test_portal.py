"""The Wi-Fi page, served by the firmware on MicroPython, in a real browser."""

import asyncio
import contextlib
import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

from playwright.sync_api import expect

from feedersafe.system.processes import free_port
from tests.device.servers import HOST
from tests.device.world import OPT_OUT, QUICK, World, scenario

SSID, PASSWORD = 'Café <b>"&" 🏠', "new+pass %41 ü&=1"


async def open_page(world, port):
    world.configure(wifi={"setup_port": port, "setup_password": "on the label"}, protection=QUICK)
    await world.power_on()
    await world.online()
    await world.press(OPT_OUT, 5200)
    await world.until(lambda: "access point thermostat-d on the label 3\n" in world.log, 6)


def is_served(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


@contextlib.contextmanager
def board_with_its_page_open(micropython, folder, port):
    """In a thread, since the browser has this one's event loop."""
    world, opened, done = World(micropython, folder), threading.Event(), threading.Event()

    async def live():
        async with world.serving():
            await open_page(world, port)
            world.do(f"WLAN.network = {(SSID, PASSWORD)!r}")
            opened.set()
            while not done.is_set():
                await world.step(50)
                await asyncio.sleep(0.01)
            await world.until(lambda: "access point closed\n" in world.log, 40)

    with ThreadPoolExecutor() as threads:
        life = threads.submit(asyncio.run, live())
        try:
            assert opened.wait(120), life.result(0)
            yield world
        finally:
            done.set()
        life.result()


def test_occupant_enters_a_new_network_from_a_phone(micropython, folder, browser):
    def join(password):
        page.get_by_label("Network").fill(SSID)
        page.get_by_label("Password").fill(password)
        page.get_by_role("button", name="Join").click()

    def saved():
        wifi = json.loads((folder / "settings.json").read_text())["wifi"]
        return wifi["ssid"], wifi.get("password")

    port = free_port()
    page = browser.new_page(viewport={"width": 360, "height": 640}, is_mobile=True)
    with board_with_its_page_open(micropython, folder, port):
        page.goto(f"http://{HOST}:{port}/")
        expect(page.get_by_label("Network")).to_have_value("home")
        join("a wrong one")
        expect(page.get_by_role("status")).to_contain_text(
            f"Could not join {SSID}.", timeout=90_000
        )
        expect(page.get_by_label("Network")).to_have_value(SSID)
        assert saved() == ("home", None)
        join(PASSWORD)
        expect(page.get_by_role("status")).to_contain_text("and saved it", timeout=90_000)
    assert saved() == (SSID, PASSWORD)


@scenario
async def test_page_opens_only_on_a_long_press_shrugs_off_junk_and_closes_again(world):
    port = free_port()
    assert not is_served(port)
    await open_page(world, port)
    before = (world.folder / "settings.json").read_text()
    form = b"POST / HTTP/1.0\r\nContent-Length: %d\r\n\r\n%s"
    bodies = (b"token=0&ssid=x&password=12345678", b"ssid=%zz%ff")
    for request in (
        b"",
        bytes(5000),
        b"\r\nContent-Length: x\r\n\r\n",
        *(form % (len(b), b) for b in bodies),
    ):
        with socket.create_connection((HOST, port)) as link:
            link.sendall(request)
            await world.step(500)
    world.room_c = 26
    await world.step(570_000)
    assert is_served(port)
    assert (world.board.relay_level, world.board.wifi_attempts) == (1, 1)
    await world.step(40_000)
    assert not is_served(port)
    assert "access point closed\n" in world.log
    assert not world.home["opted_out"]
    assert (world.folder / "settings.json").read_text() == before
    assert "restarting" not in "".join(world.log)
