from datetime import datetime

import numpy as np
import pytest

from feedersafe.errors import InputError
from feedersafe.settlement.prices import market_tick, read_prices

RESERVES = """\
datetime_beginning_utc,datetime_beginning_ept,locale,service,mcp,reg_ccp,reg_pcp
7/1/2026 6:00:00 PM,7/1/2026 2:00:00 PM,MAD,SR,3,,
7/1/2026 6:00:00 PM,7/1/2026 2:00:00 PM,PJM_RTO,REG,31.5,30,1.5
7/1/2026 6:05:00 PM,7/1/2026 2:05:00 PM,PJM_RTO,SR,3,,
7/1/2026 6:05:00 PM,7/1/2026 2:05:00 PM,PJM_RTO,REG,42,40,2
7/1/2026 6:10:00 PM,7/1/2026 2:10:00 PM,PJM_RTO,REG,53,50,3
"""
BILL = """\
datetime_beginning_ept,datetime_ending_ept,rmccp,rmpcp,total_pjm_rmccp_cr
7/1/2026 2:00:00 PM,7/1/2026 3:00:00 PM,30,1.5,9000
7/1/2026 3:00:00 PM,7/1/2026 4:00:00 PM,40,2,9000
"""


def at(tmp_path, text, *times, **options):
    (tmp_path / "prices.csv").write_text(text)
    ticks = np.array([market_tick(datetime.fromisoformat(time)) for time in times])
    return read_prices(tmp_path / "prices.csv").at(ticks, **options).tolist()


@pytest.mark.parametrize(
    ("text", "later"),
    [
        (RESERVES, "14:05"),
        (RESERVES.replace(",", ";").replace("1.5", "1,5"), "14:09"),
        (RESERVES + RESERVES, "14:05"),
        ("Prices\n\n" + RESERVES.replace("reg_ccp", "REG CCP ($/MWh)") + "Source: PJM\n", "14:05"),
        (BILL, "15:55"),
        ("Date,HE (EPT),rmccp,rmpcp\n2026-07-01,15,30,1.5\n2026-07-01,16,40,2\n", "15:55"),
        (
            "time (UTC),rmccp,rmpcp,unit\n2026-07-01 18:00,0.03,0.0015,$/kWh\n"
            "2026-07-01 19:00,40,2,$/MWh\n",
            "15:55",
        ),
        (
            "time,capability_clearing_price,performance_clearing_price\n"
            "2026-07-01T14:30-04:00,$40,2\n2026-07-01T18:00Z,30,1.5\n",
            "14:55",
        ),
    ],
)
def test_each_of_pjms_layouts_is_read(tmp_path, text, later):
    found = at(tmp_path, text, "2026-07-01T18:00Z", f"2026-07-01T{later}")
    assert found == [[30, 1.5, 1], [40, 2, 1]]


@pytest.mark.parametrize("step", [1, -1])
def test_the_hour_that_november_repeats_has_two_prices(tmp_path, step):
    rows = [f"11/1/2026 {hour}:00:00 AM,{n},0\n" for n, hour in enumerate((12, 1, 1, 2))]
    text = "datetime_beginning_ept,rmccp,rmpcp\n" + "".join(rows[::step])
    found = at(tmp_path, text, *(f"2026-11-01T0{hour}:30Z" for hour in (4, 5, 6, 7)))
    assert [row[0] for row in found] == [0, 1, 2, 3]


@pytest.mark.parametrize(("month", "rows", "minutes"), [("2022-07", 744, 60), ("2024-08", 8928, 5)])
def test_a_real_download_is_read_whole(data, month, rows, minutes):
    prices = read_prices(data / "prices" / f"pjm_regulation_prices_{month}.csv")
    assert (len(prices.ticks), set(prices.period_ticks)) == (rows, {30 * minutes})


def test_the_mileage_ratio_is_the_options_or_else_the_files(tmp_path):
    text = BILL.replace("total_pjm_rmccp_cr", "mileage_ratio").replace("9000", "2.5")
    assert at(tmp_path, text, "2026-07-01T14:00")[0][2] == 2.5
    assert at(tmp_path, text, "2026-07-01T14:00", mileage_ratio=0)[0][2] == 0


def test_a_fault_outside_the_scored_time_is_no_error(tmp_path):
    assert at(tmp_path, RESERVES.replace("40,2", ","), "2026-07-01T14:10") == [[50, 3, 1]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("REG,42", "SR,42", r"csv:3: no price for 2026-07-01T18:05:00Z.*gap until .*18:10"),
        ("2026", "2025", r"no price for 2026-07-01T18:05:00Z.*covers 2025-07-01T18:00:00Z to"),
        ("40,2", "n/a,2", r"csv:5: column 'reg_ccp': the value .* is missing"),
        ("50,3", "50,TBD", r"csv:6: column 'reg_pcp': 'TBD' is not a number"),
        ("50,3", "-50,3", r"csv:6: column 'reg_ccp': -50 should be from 0"),
        ("50,3", "50,3,7", r"csv:6: has 8 cells"),
        ("6:10:00", "6:05:00", r"csv:6: 2026-07-01T18:05:00Z has other prices in row 5"),
        ("6:10:00", "6:11:00", r"csv:6: .* is not the start of a 5-minute interval"),
        ("7/1/2026 6:10:00 PM", "soon", r"csv:6: .* 'soon' is not a date and time"),
        ("_utc,datetime_beginning_ept", ",other", r"csv:1: .* names no time zone"),
        ("beginning", "ending", r"csv:1: has no column for when each price begins"),
        ("reg_pcp", "lmp", r"csv:1: has no performance price.*reg_pcp or rmpcp.*found"),
        ("mcp,", "rmccp,", r"csv:1: two columns give capability"),
        ("reg_ccp", "reg_ccp (€/MWh)", r"is in €/MWh \(other currency\)"),
        ("REG", "PR", r"no row whose service is REG, only 'PR', 'SR'"),
        (RESERVES, "", "is empty"),
    ],
)
def test_bad_prices_are_refused_with_their_row_and_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        at(tmp_path, RESERVES.replace(old, new), "2026-07-01T14:05")
