"""Meter data in the layouts of real utilities' exports. The figures are made up."""

from contextlib import nullcontext
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from feedersafe.errors import InputError
from feedersafe.inputs import reporting, sheets
from feedersafe.inputs.meters.reader import read_meter_data

START, STEP = datetime(2025, 7, 21, 18), timedelta(minutes=15)
KWH = [0.25, 0.5, 0.125, 0.75]
NEW_YORK = ZoneInfo("America/New_York")


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "m.csv").write_text(text, "utf-8")
        return read_meter_data(tmp_path / "m.csv", **options)

    return read


def export(header, row, order=1):
    """An hour from 18:00 of a home that draws 1, 2, 0.5 and 3 kW."""
    rows = [
        row.format(
            t=START + n * STEP,
            end=START + (n + 1) * STEP,
            last=START + (n + 1) * STEP - timedelta(minutes=1),
            kwh=kwh,
            comma=str(kwh).replace(".", ","),
            kw=4 * kwh,
            wh=1000 * kwh,
            more=kwh + 0.5,
        )
        for n, kwh in enumerate(KWH)
    ]
    return "\n".join([header, *rows[::order]]) + "\n"


EXPORTS = {
    "Green Button with solar": export(
        'Name,A B\nAddress,"1 Road, Town"\nAccount Number,12\n\n'
        "TYPE,DATE,START TIME,END TIME,IMPORT (kWh),EXPORT (kWh),COST,NOTES",
        "Electric usage,{t:%F},{t:%H:%M},{last:%H:%M},{more},0.5,$0.06,",
    ),
    "a unit above the table, and a net column": export(
        "Meter Number,0012\nInterval UOM,Minute(s)\nReading Start,7/21/2025 18:00\n"
        "Total Usage,817.4\nUOM,kWh\n"
        "Meter Number,Date,Start Time,Duration,Consumption,Generation,Net",
        '"0012","{t:%m/%d/%Y}","{t:%I:%M %p}","15","{more}","0.5","{kwh}"',
    ),
    "a row for each direction": export(
        "ESIID,USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_END_TIME,USAGE_KWH,"
        "ESTIMATED_ACTUAL,CONSUMPTION_SURPLUSGENERATION",
        "'1044,{t:%m/%d/%Y},07/22/2025 07:37:17,{t:%H:%M},{end:%H:%M},{more},A,Consumption\n"
        "'1044,{t:%m/%d/%Y},07/22/2025 07:37:17,{t:%H:%M},{end:%H:%M},0.5,A,Surplus Generation",
    ),
    "ends, newest first, with the unit in a label": export(
        "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
        "100,7,{kw},Active Import Interval (kW),{end:%d-%m-%Y %H:%M}\n"
        "100,7,0,Active Export Interval (kW),{end:%d-%m-%Y %H:%M}",
        order=-1,
    ),
    "registers by tariff": export(
        "From (date);From (time);Until (date);Until (time);EAN code;Meter;Meter type;Register;"
        "Volume;Unit;Validation status",
        '{t:%d/%m/%Y};{t:%T};{end:%d/%m/%Y};{end:%T};="54";1S;Digital;Offtake Day;{comma};kWh;OK\n'
        '{t:%d/%m/%Y};{t:%T};{end:%d/%m/%Y};{end:%T};="54";1S;Digital;Injection Day;0,0;kWh;OK',
    ),
    "a span in one cell": export(
        "Energy consumption time period,Usage(Real energy in kilowatt-hours),Reading quality",
        '"{t} to {end}","{kwh}",""',
    ),
    "a span of clocks": export("Date,Time,kWh", "{t:%F},{t:%H:%M}-{end:%H:%M},{kwh}"),
    "delivered and received": export(
        "Unit: kWh\nDate,Time Period Start,Time Period End,Delivered,Received",
        '"{t:%m/%d/%Y} ","{t:%m/%d/%Y %I:%M%p} ","{end:%m/%d/%Y %I:%M%p} ","{more}","0.5"',
    ),
    "a trial's long file": export(
        "LCLid,stdorToU,DateTime,KWH/hh (per half hour) ", "MAC2,Std,{t}.0000000, {kwh} "
    ),
    "gas and reactive rows": export(
        "meter_id,timestamp,value,uom", "7,{t},{wh},Wh\n7,{t},9,therms\n7,{t},3,kVArh"
    ),
    "energy beside demand and others": export(
        "Account,Time,Usage (kWh),Demand (kW),Voltage,Temp (°F),Cost,Power Factor",
        "5,{t},{kwh},7,240.1,86,0.1,0.9",
    ),
    "a column for each tariff": export("time,Off-Peak (kWh),On-Peak (kWh)", "{t},0,{kwh}"),
    "a whole house beside its appliances": export(
        "Unit,W\nTime,Unix,Aggregate,Appliance1", "{t},1753120800,{kw}e3,74"
    ),
    "a unit in a table above": export("Name;Kind;Unite\n12;Curve;Wh\nHorodate;Valeur", "{t};{wh}"),
    "a total below": export("Account Number,0001\ntime,kWh", "{t},{kwh}") + "Total,1.625\n",
    "a row of units": export("time,usage\n,Wh", "{t},{wh}"),
    "running totals by tariff": "time,Import T1 kWh,Import T2 kWh,Export T1 kWh,L1 max W\n"
    + "".join(f"{START + n * STEP},{900 + sum(KWH[:n])},70,31,800\n" for n in range(5)),
    "a row a day": "Meter,Date,18:00,18:15,18:30,18:45,Total\nA,2025-07-21,0.25,0.5,0.125,0.75,9\n",
    "a row a meter": "Units: kW\nmeter,"
    + ",".join(str(START + n * STEP) for n in range(4))
    + "\nA,1,2,0.5,3\n",
}


@pytest.mark.parametrize("kind", EXPORTS)
def test_each_export_gives_the_same_home(read, kind):
    data = read(EXPORTS[kind], unit="kWh" if kind == "a row a day" else None)
    assert data.kw.tolist() == [[1, 2, 0.5, 3]]
    assert data.when(0) == "2025-07-21 18:00"


def test_one_line_says_what_was_read(read):
    text = export("meter,start (EDT),kWh,export kWh,cost", "A,{t},{kwh},1,3")
    data = read(text)
    assert data.kw.tolist() == [[-3, -2, -3.5, -1]]
    assert data.reading == (
        "read m.csv: 1 meter, named in 'meter'; loads from 'kWh', 'export kWh' in kWh, less "
        "exports; times from 'start (EDT)', in UTC-04:00; intervals of 15 minutes, starting at "
        "those times; not read: 'cost'"
    )


def test_wide_homes_keep_their_names_and_their_own_exports(read):
    data = read(
        export("time,home1_kwh,home1_export_kwh,home2 (W),total_kwh", "{t},{more},0.5,500,9")
    )
    assert data.meters == ("home1", "home2")
    assert data.kw.tolist() == [[1, 2, 0.5, 3], [0.5] * 4]


@pytest.mark.parametrize(
    "headings",
    [
        [f"{n // 2}:{n % 2 * 30:02}" for n in range(48)],
        [f"{n // 2 % 24}:{n % 2 * 30:02}" for n in range(1, 49)],
        [f"hh_{n}" for n in range(48)],
    ],
    ids=["starts", "ends", "numbers"],
)
def test_a_row_a_day_for_several_meters(read, headings):
    rows = [
        f"{meter},{kind},2025-07-{day}," + ",".join(str(kwh * (n == 36)) for n in range(48))
        for meter in (1, 2)
        for day in (21, 22)
        for kind, kwh in (("GC", meter), ("CL", 1), ("GG", 0.5))
    ]
    text = "\n".join(["Customer,Consumption Category,date," + ",".join(headings), *rows])
    data = read(text, unit="kWh")
    assert data.when(36) == "2025-07-21 18:00"
    assert data.kw[:, [35, 36, 84]].tolist() == [[0, 3, 3], [0, 5, 5]]


def test_an_hourly_meter_among_quarter_hourly_ones_keeps_its_own_period(read):
    rows = [f"A,{START + n * STEP},0.25" for n in range(12)]
    rows += [f"B,{START + n * STEP},2" for n in range(0, 12, 4)]
    assert read("\n".join(["meter,time,kWh", *rows])).kw.tolist() == [[1] * 12, [2] * 12]


def test_a_meter_read_once_a_day_or_never_has_no_loads(read):
    rows = [f"A,{START + n * STEP},0.25" for n in range(300)] + [f"C,{START},"]
    rows += [f"B,{START + n * STEP},24" for n in range(0, 300, 96)]
    data = read("\n".join(["meter,time,kWh", *rows]))
    assert np.isnan(data.kw[data.meters.index("B")]).all()
    assert data.notes == ("m.csv: meters with no reading of a load are left out: 'C'",)


def test_a_first_row_with_no_reading_is_not_taken_for_the_header(read):
    data = read(export("meter,time,kWh\nA,2025-07-21 17:45,", "A,{t},{kwh}"))
    assert (data.meters, data.kw.tolist()) == (("A",), [[1, 2, 0.5, 3]])


def test_a_changed_meter_and_a_gap_in_a_running_total_are_missing_readings(read):
    totals = {n: n + (500 if n < 80 else -80) for n in range(100) if n != 5}
    rows = [f"{START + n * STEP},{total}" for n, total in totals.items()]
    (kw,) = read("\n".join(["time,kWh", *rows])).kw
    assert np.isnan(kw).sum() == 2
    assert set(kw[~np.isnan(kw)]) == {4}


@pytest.mark.parametrize(
    "day", [datetime(2025, 11, 2, tzinfo=UTC), datetime(2025, 3, 9, tzinfo=UTC)]
)
@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize("order", ["by meter", "by time", "newest first"])
def test_local_time_through_a_clock_change_is_read_by_the_rows_order(read, day, zone, order):
    cells = [(meter, n) for meter in "AB" for n in range(48)]
    cells = {
        "by meter": cells,
        "by time": sorted(cells, key=lambda c: c[1]),
        "newest first": cells[::-1],
    }[order]
    rows = [f"{meter},{(day + n * STEP).astimezone(NEW_YORK):%F %R},{n}" for meter, n in cells]
    data = read("\n".join(["meter,time,kW", *rows]), time_zone=zone)
    assert data.kw.tolist() == [[*range(48)]] * 2
    assert set(np.diff(data.starts_s)) == {900}
    assert data.is_zoned == bool(zone)


def test_the_setting_decides_a_zone_whose_name_is_not_known(read):
    data = read(export("time (IST),kW", "{t},1"), time_zone="Asia/Kolkata")
    assert (data.is_zoned, data.offsets_s[0]) == (True, 5.5 * 3600)


def test_hours_that_end_are_read_through_a_clock_change(read):
    rows = [f"2025-11-02,{hour},{n}" for n, hour in enumerate((1, 2, 2, 3, 4))]
    data = read("\n".join(["Date,Hour Ending (EPT),kW", *rows]))
    assert (data.kw.tolist(), data.when(0)) == ([[0, 1, 2, 3, 4]], "2025-11-02 00:00")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (export("time,usage", "{t},{kwh}"), "could be kW or kWh in each 15 minutes.* with unit"),
        (export("meter,time,fridge,oven", "A,{t},1,2"), "which of 'fridge', 'oven' .* with column"),
        (export("time,Usage (kWh),Heat pump (kWh)", "{t},2,1"), "which of"),
        (export("time,cost,Temp (F)", "{t},2,70"), "no column of loads among 'cost'"),
        (export("time,Export (kWh)", "{t},2"), "no column of loads"),
        (export("time,kW,unit", "{t},2,MW"), "in kW by its heading, and in MW by the column"),
        (export("who,time,kW", "A,{t},1\nB,{t},2"), "m.csv:3: .* head the column .* 'meter'"),
        (export("time,kW", "{t},1") + "2025-07-21 19:00,lots", ":6: column 'kW': 'lots' is not"),
        (export("meter,time,kW", "A,{t},1") + ",2025-07-21 19:00,1", "'meter' is empty in some"),
        (export("time,a_kw,b_kw", "{t},1 kW,2"), ":2: column 'a_kw': '1 kW' is not a number"),
        (export("time,kW", "{t},1") + "soon,1", ":6: 'soon' is not a time"),
        (
            "time (ET),kW\n2025-03-09 01:00,1\n2025-03-09 02:00,1",
            ":3: .* does not exist in America",
        ),
        ("time,kW\n2025-03-09 01:00,1", "one row"),
        ("<?xml version='1.0'?>\n<feed/>", "is XML"),
    ],
    ids=lambda text: text[:30],
)
def test_a_doubtful_file_is_refused_with_what_decides(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_long_file_is_read_in_parts_with_its_progress_and_its_lines(read, monkeypatch):
    monkeypatch.setattr(sheets, "_PART_BYTES", 9000)
    monkeypatch.setattr(sheets, "_WHOLE_BYTES", 9000)
    rows = [f"m{m},{START + n * STEP},{m + n % 3}" for m in range(20) for n in range(100)]
    done = []
    with reporting.listening(
        print, lambda: nullcontext(lambda _, n, total: done.append(n / total))
    ):
        data = read("\r\n".join(["meter,time,kW", *rows]))
    assert (data.kw == np.arange(20)[:, None] + np.arange(100) % 3).all()
    assert len(done) > 3 and done[-1] == 1
    with pytest.raises(InputError, match=r"m\.csv:2002: .*'x' is not a number"):
        read("\n".join(["meter,time,kW", *rows, f"m0,{START},x"]))


PIECES = [
    "meter",
    "time",
    "kWh",
    "unit",
    "export",
    "2025-07-21",
    " 18:00",
    "18:15",
    "1",
    *",,,\n\n;-",
]


@settings(max_examples=150)
@given(
    st.sampled_from(["", "meter,time,kWh\n", "date,0:00,1:00,2:00,3:00\n"]),
    st.lists(st.sampled_from(PIECES), max_size=30),
)
def test_any_text_gives_loads_or_a_clear_error(tmp_path, header, pieces):
    (tmp_path / "m.csv").write_text(header + "".join(pieces))
    try:
        assert read_meter_data(tmp_path / "m.csv", unit="kW").meters
    except InputError as error:
        assert "m.csv" in str(error)
