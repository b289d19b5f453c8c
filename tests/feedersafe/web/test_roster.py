import csv
import io
import urllib.request

import numpy as np
import pytest
from playwright.sync_api import expect

from device import wire
from device.tank import TANK_REPORT
from feedersafe.arrays import no_indices
from feedersafe.fleet.reports import Reports
from feedersafe.web import Dashboard
from feedersafe.web.roster import HomeRoster
from tests.feedersafe.reporting import reports
from tests.feedersafe.web.pages import HOSTILE, opened, served

HOMES = 10_000
FORMULA = "=HYPERLINK(1)"


class Board(Dashboard):
    party = "operator"

    def describe(self):
        return {"history": {"age_s": []}}

    def gauges(self):
        return ()


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    """The first eight homes are each in another plight."""
    names = [f"h{number:05}" for number in range(HOMES)]
    roster = HomeRoster(names, silence_ticks=2, meters=[FORMULA] + ["m"] * (HOMES - 1))
    roster.take(reports(0, [1]), no_indices())
    heard = reports(0, range(2, HOMES))
    heard.records["flags"][[1, 2]] = wire.FAULT, wire.OPTED_OUT
    heard.records["temperature_uc"][1], heard.records["kind"][2] = 0, wire.SLOW_REPORT
    for _ in range(2):
        roster.take(heard, no_indices())
    roster.take(Reports.none(), np.array([2]))
    roster.excluded, roster.set_aside = {2: "oxygen", 5: HOSTILE}, {6: "it ignores holds"}
    roster.wrong_clocks, roster.unlisted = {"h00007": "its clock is 5 s behind"}, ["stranger"]
    roster.name_firmware("h00008", "4")
    board = Board()
    board.roster, board.page = roster, tmp_path_factory.mktemp("page")
    (board.page / "content.html").write_text("<p></p>")
    (board.page / "page.js").write_text('import { follow } from "./common.js"; follow(() => {});')
    board.ticked(0)
    return board


def test_each_state_has_its_reason_in_the_csv_and_its_count_in_the_metrics(board, cli):
    with served(board) as url:
        text = cli("roster", url, "--csv").stdout
        table = cli("roster", url, "--state", "excluded", "--search", "OXYGEN").stdout
        metrics = urllib.request.urlopen(f"{url}metrics").read().decode()
    rows = list(csv.DictReader(io.StringIO(text)))
    assert [(row["state"], row["reason"]) for row in rows[:9]] == [
        ("offline", "it has sent no usable report since this server started"),
        ("offline", "it has stopped reporting"),
        ("offline excluded", "its connection to the broker has ended; oxygen"),
        ("faulty", "it has no reading from its temperature sensor"),
        ("opted_out", "its occupant has opted out, or turned the system off"),
        ("excluded", HOSTILE),
        ("set_aside", "it ignores holds"),
        ("faulty", "its clock is 5 s behind"),
        ("ok", ""),
    ]
    assert [row["class"] for row in rows[:5]] == ["", "quick", "quick", "quick", "slow"]
    assert (rows[0]["meter"], rows[8]["firmware"]) == (f"'{FORMULA}", "4")
    assert (len(rows), rows[-1]["state"]) == (HOMES + 1, "set_aside")
    assert "h00002" in table and "1 shown, of 10,001 homes" in table
    counts = {"ok": 9992, "offline": 3, "faulty": 2, "opted_out": 1, "excluded": 2, "set_aside": 2}
    for state, count in counts.items():
        assert f'feedersafe_operator_homes{{state="{state}"}} {count}.0' in metrics


def test_the_page_searches_ten_thousand_homes_and_fits_a_phone(browser, board):
    with served(board) as url, opened(browser, url) as page:
        page.set_viewport_size({"width": 390, "height": 800})
        expect(page.locator("#roster-range")).to_have_text("1 to 25 of 10,001")
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        assert page.locator("img").count() == 1
        page.click("#roster-next")
        expect(page.locator("#roster-rows td").first).to_have_text("h00025")
        page.select_option("#roster-state", "faulty")
        expect(page.locator("#roster-range")).to_have_text("1 to 2 of 2")
        page.fill("#roster-search", "CLOCK")
        expect(page.locator("#roster-rows td").first).to_have_text("h00007")


def test_the_command_says_what_is_wrong_with_its_source(cli, tmp_path):
    (settings := tmp_path / "aggregator.toml").write_text('credentials = "a.toml"')
    assert "no fixed port" in cli("roster", settings).stderr
    with served(Board()) as url:
        settings.write_text(f'credentials = "a.toml"\nweb.port = {url.split(":")[2].strip("/")}')
        assert "may not see single homes" in cli("roster", settings).stderr
    done = cli("roster", settings)
    assert done.returncode == 1 and "is the server running?" in done.stderr


def test_water_heaters_have_a_class_and_a_count_of_their_own():
    roster = HomeRoster(["f/ann", "f/ann-tank", "f/bob-tank", "f/cat-tank"], silence_ticks=2)
    heard = reports(0, range(4))
    roster.take(heard, no_indices())
    assert roster.water_heaters() is None
    heard.records["kind"][1:], heard.records["rated_w"] = TANK_REPORT, 4500
    heard.records["flags"] = wire.RUNNING, wire.RUNNING, 0, wire.FAULT
    heard.records["start_margin_mc"] = 0, wire.NEVER, 0, wire.NEVER
    roster.take(heard, no_indices())
    assert roster.water_heaters() == {"online": 3, "heating": 1, "deferred": 1, "rated_kw": 4.5}
    homes = roster.snapshot()()
    assert [home.device_class for home in homes] == ["quick", *["water heater"] * 3]
    assert "heats as an ordinary tank" in homes[3].reason
