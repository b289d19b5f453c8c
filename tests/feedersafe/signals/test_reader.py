import io
from datetime import UTC, datetime, time, timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from feedersafe.errors import InputError
from feedersafe.signals import read_signal

VALUES = np.round(np.sin(np.arange(60) / 5), 3)
FIRST = datetime(2020, 7, 16, 23, 59)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "s.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_signal(path, **options)

    return read


def rows(row="{t},{v}", first=FIRST, period_s=2, values=VALUES):
    times = [first + timedelta(seconds=period_s * n) for n in range(len(values))]
    return [
        row.format(
            t=t,
            v=v,
            comma=str(v).replace(".", ","),
            n=n,
            s=n * period_s,
            unix=t.replace(tzinfo=UTC).timestamp(),
            serial=(t.replace(tzinfo=None) - datetime(1899, 12, 30)) / timedelta(days=1),
        )
        for n, (t, v) in enumerate(zip(times, values, strict=True))
    ]


def text(header, lines):
    return "\n".join([header, *lines]) + "\n"


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("timestamp,value", "{t},{v}"),
        ("RegD, July 2020\nExported,2024-01-05\n\nZeit;Wert", "{t:%d.%m.%Y %H:%M:%S};{comma}"),
        ("time,RegD", '"{t:%m/%d/%Y %I:%M:%S %p}","{comma}"\n,'),
        ("date\ttime\tvalue", "{t:%d-%b-%y}\t{t:%H:%M:%S}\t{v}"),
        ("# time value", "{t:%Y-%m-%d  %I:%M:%S %p} {v}"),
        ("", "{t} {comma}"),
        (",value,time,quality", "{n},{v},{t:%Y-%m-%dT%H:%M:%S}-04:00,good"),
        ("datetime_utc,datetime_ept,rega,regd", "{t:%Y-%m-%d} 1:00,{t},0.5,{v}"),
        ("time,value", "{unix:.0f},{v}"),
        ("time,value", "{unix:.0f}000,{v}"),
        ("time,value", "{serial:.6f},{v}"),
    ],
)
def test_dated_file_reads_the_same_across_midnight_however_it_is_written(read, header, row):
    signal = read(text(header, rows(row)), start="2020-07-16T23:59:30", minutes=1)
    assert signal.values.tolist() == VALUES[15:45].tolist()
    assert signal.start.replace(tzinfo=None) == datetime(2020, 7, 16, 23, 59, 30)
    assert not signal.synthetic


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{v}"),
        ("", "{comma}"),
        ("My signal, from PJM\nRegD", "{comma}\n"),
        ("", "{s},{v}"),
        (",RegD", "{n},{v}"),
        ("t (ms),value", "{s}000,{v}"),
        (",RegDTest", "{t:%I:%M:%S %p},{v}"),
    ],
)
def test_undated_file_reads_the_same_however_it_is_written(read, header, row):
    signal = read(text(header, rows(row)))
    assert signal.values.tolist() == VALUES.tolist()
    assert signal.start is None


def test_undated_file_starts_at_the_time_of_day(read):
    for start in "0:01", datetime(2020, 7, 16, 0, 1):
        assert read(text("", rows("{v}")), start=start).values[0] == VALUES[30]
    assert read(text("", rows("{t:%X},{v}")), start="0:00").values[0] == VALUES[30]


def test_newest_first_repeated_rows_and_a_total_change_nothing(read):
    lines = rows()[::-1]
    lines[20:20] = [lines[20], "time,value"]
    assert read(text("time,value", [*lines, "Total,12.5"])).values.tolist() == VALUES.tolist()


def test_long_file_keeps_its_line_numbers(read):
    lines = rows(values=np.zeros(20_000))
    lines[15_000] += "x"
    lines.insert(7000, "")
    with pytest.raises(InputError, match=r"s\.csv:15003: column 'value': '0\.0x' is not a number"):
        read(text("time,value", lines))


def pjm_rows():
    """Three whole days at 10 minutes, each ending on the next one's first value."""
    values = np.round(np.sin(np.arange(3 * 144 + 1) / 9), 4)
    clocks = [time(n // 6 % 24, n % 6 * 10) for n in range(145)]
    return values, [[clock, *values[n::144][:3].tolist()] for n, clock in enumerate(clocks)]


def test_day_columns_join_without_the_repeated_midnight(read):
    values, table = pjm_rows()
    content = text(",7/1/2020,7/2/2020,7/3/2020,7/4/2020", [",".join(map(str, r)) for r in table])
    assert read(content).values[::300].tolist() == values.tolist()
    assert read(content, column="7/2/2020").values[::300].tolist() == values[144:289].tolist()


def test_window_in_a_month_is_found_and_one_past_the_last_value_names_the_coverage(read):
    header = ",".join(["", *(f"2020-07-{day:02}" for day in range(1, 32))])
    lines = [",".join([f"{hour}:00", *(f"0.{d:02}" for d in range(1, 21))]) for hour in range(24)]
    signal = read(text(header, lines), start="2020-07-10T23:00", minutes=61)
    assert signal.values[[0, 1800]].tolist() == [0.10, 0.11]
    with pytest.raises(InputError, match="covers 2020-07-01 00:00:00 to 2020-07-20 23:00:00"):
        read(text(header, lines), start="2020-07-25", minutes=60)


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        for row in table:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


@pytest.mark.parametrize("midnight", [time(0), timedelta(days=1), datetime(1900, 1, 1)])
def test_pjm_workbook_is_read_from_its_dynamic_sheet(read, midnight):
    values, table = pjm_rows()
    table[-1][0] = midnight
    header = [None, *(datetime(2020, 7, day) for day in (1, 2, 3))]
    content = workbook(Traditional=[["RegA"], [0.5]], Dynamic=[header, *table])
    assert read(content, start="2020-07-01T23:00").values[::300].tolist() == values[138:].tolist()
    assert read(content, sheet="traditional").values.tolist() == [0.5]


def test_workbook_with_several_series_needs_a_name(read):
    with pytest.raises(InputError, match=r"'A', 'B' all hold numbers; name one with --sheet"):
        read(workbook(A=[[0.1]], B=[[0.2]]))


@pytest.mark.parametrize("period_s", [0.5, 1, 4, 10])
def test_other_periods_are_resampled_and_the_user_is_told(read, period_s):
    ramp = np.arange(0, 120, period_s) / 200
    signal = read(text("time,value", rows(period_s=period_s, values=ramp)), minutes=2)
    assert signal.values[:55] == pytest.approx(np.arange(55) / 100)
    assert len(signal.values) == 60
    assert f"resampled from {period_s} s" in signal.notes[0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "s.csv:43: .* gap of 4 s from 2020-07-17 00:00:18 to 2020-07-17 00:00:22"),
        ("2020-07-17 00:00:20,", "s.csv:42: .* a value is missing"),
        ("2020-07-17 00:00:20,#N/A", "s.csv:42: .* a value is missing"),
        ("2020-07-17 00:00:20,0.1.2", "s.csv:42: .* '0.1.2' is not a number"),
        ("2020-07-17 00:00:20,0,5", "s.csv:42: .* the row has 3 cells"),
        ("2020-07-17 00:00:20,55", "s.csv:42: .* 55 is well outside"),
        ("2020-07-17 00:00:18,0", "s.csv:42: .* is repeated with another value"),
        ("2020-07-17 00:00:10,0", "s.csv:42: .* time goes back"),
        ("2020-07-17 00:0x:20,0", "s.csv:42: '2020-07-17 00:0x:20' is not a time"),
    ],
)
def test_fault_is_named_but_only_inside_the_window(read, line, message):
    lines = rows()
    lines[40] = line
    with pytest.raises(InputError, match=message):
        read(text("time,value", lines))
    assert read(text("time,value", lines), minutes=1).values.tolist() == VALUES[:30].tolist()


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (text("t,v", rows()), {"start": "2020-07-18"}, "covers 2020-07-16 23:59:00 to 2020-07-17"),
        (text("t,v", rows()), {"minutes": 3}, "leaves 2 minutes"),
        (text("t,v", rows()), {"minutes": float("nan")}, "minutes should be above 0"),
        (text("t,regd", rows()), {"column": "regdd"}, "did you mean 'regd'"),
        (text("t,a,b", rows("{t},{v},{v}")), {}, "name one with --column"),
        (text("t,v", rows("{t},{comma}")), {}, "if the commas are decimal marks"),
        (text("t,v", rows("{t:%m/%d/%Y %H:%M},{v}")), {}, "lost their seconds"),
        (text("time_s,v", rows("{s} s,{v}")), {}, "s.csv:2: '0 s' is not a time"),
        (text("", rows("{t:%jd%X},{v}")), {}, "is not a time"),
        (text("#DIV/0!", rows("{v}")), {}, "s.csv:1: '#DIV/0!' is not a number"),
        (text(",2020-07-16,2020-07-32", rows("{t:%X},{v},0")), {}, "'2020-07-32' is not a date"),
        (text(",2020-07-16,2020-07-16", rows("{t:%X},{v},0")), {}, "two columns are dated"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_cannot_be_read_with_certainty_is_refused(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_gap_is_bridged_on_request(read):
    signal = read("time_s,value\n0,0\n2,0.1\n4,0.2\n10,0.5\n", max_gap_s=6)
    assert signal.values == pytest.approx(np.arange(6) / 10)
    assert "gaps bridged: 1" in signal.notes[0]


def test_values_are_scaled_on_request_and_a_slight_excess_is_clipped(read):
    signal = read("50\n-102\n", full_scale=100)
    assert signal.values.tolist() == [0.5, -1]
    assert "clipped: 1" in signal.notes[-1]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("2020-11-01 01:59-04:00", "2020-11-01 01:00-05:00"),
        ("2020-03-08 01:59-05:00", "2020-03-08 03:00-04:00"),
    ],
)
def test_clock_change_is_named_unless_offsets_account_for_it(read, before, after):
    def content(row):
        first, second = map(datetime.fromisoformat, (before, after))
        lines = rows(row, first, values=VALUES[:30]) + rows(row, second, values=VALUES[30:])
        return text("time,value", lines)

    with pytest.raises(InputError, match=r"s\.csv:32: .*daylight-saving clock change"):
        read(content("{t:%F %X},{v}"))
    assert read(content("{t},{v}")).values.tolist() == VALUES.tolist()
    assert read(content("{t},{v}"), start=after).values.tolist() == VALUES[30:].tolist()


def test_start_in_a_repeated_hour_needs_its_offset(read):
    lines = [f"2020-11-01 01:{m}0-0{zone}:00,0.{zone}" for zone in (4, 5) for m in range(6)]
    with pytest.raises(InputError, match="a clock change repeats the start"):
        read(text("time,value", lines), start="2020-11-01T01:30")


def test_real_regd_crosses_midnight(data):
    path = data / "signals" / "regd-2020-07.csv"
    expected = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2)).T.ravel()
    signal = read_signal(path, start="2020-07-16T23:30", minutes=60)
    assert signal.values.tolist() == expected[42_300:44_100].tolist()
    assert signal.notes == ()


def test_real_part_days_are_not_joined(data):
    path = data / "signals" / "08 2017.csv"
    expected = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2))
    assert read_signal(path).values.tolist() == expected[:, 0].tolist()
    assert read_signal(path, start="2017-08-02T16:00").values.tolist() == expected[:, 1].tolist()
    with pytest.raises(InputError, match="gap of 57600 s"):
        read_signal(path, start="2017-08-01T23:30", minutes=60)


def test_real_test_wave_lasts_forty_minutes(data):
    path = data / "signals" / "regd-test-wave.csv"
    expected = np.loadtxt(path, delimiter=",", skiprows=1, usecols=1)
    assert read_signal(path, minutes=40).values.tolist() == expected[:1200].tolist()


CELLS = st.sampled_from(
    [
        *("", "0", "1", "2", "4", "-0.5", "0,5", "1,234", "1e308", "-1e308", "nan", "inf", "x"),
        *("time", "date", "value", "hours", "0:00:00", "0:00:02", "23:59:58", "9999:00", "PM"),
        *("2020-07-16", "1/2/2020", "2020-07-16 00:00:02", "2020-07-16T00:00Z", "1594857600"),
        *("44028", '"', "#", "\0", "é"),
    ]
)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "start": st.sampled_from(["2020-07-16", "0:00:02", "2020-07-16T00:00Z"]),
        "minutes": st.sampled_from([0.01, 0.1]),
        "column": st.sampled_from(["value", "2"]),
    },
)
SOUND = [
    text("time,value", rows(values=VALUES[:5])),
    text(",2020-07-16,2020-07-17", rows("{t:%X},{v},{v}", values=VALUES[:5])),
    text("", rows("{s},{v}", values=VALUES[:5])),
]


def assert_signal_or_clear_error(read, content, options):
    try:
        values = read(content, **options).values
    except InputError as error:
        assert "s.csv" in str(error)
    else:
        assert values.size and np.all(np.abs(values) <= 1)


@pytest.mark.filterwarnings("error")
@settings(max_examples=300)
@given(st.lists(st.lists(CELLS, max_size=3), max_size=5), st.sampled_from(",;\t "), OPTIONS)
def test_any_table_gives_a_signal_or_a_clear_error(read, table, separator, options):
    assert_signal_or_clear_error(read, "\n".join(map(separator.join, table)), options)


@pytest.mark.filterwarnings("error")
@settings(max_examples=300)
@given(
    st.sampled_from([*map(str.encode, SOUND), workbook(A=[[time(0), 0.1], [time(0, 0, 2), 0.2]])]),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 20), CELLS.map(str.encode) | st.binary())),
    OPTIONS,
)
def test_any_damage_gives_a_signal_or_a_clear_error(read, content, edits, options):
    for where, length, insert in edits[:3]:
        at = int(where * len(content))
        content = content[:at] + insert + content[at + length :]
    assert_signal_or_clear_error(read, content, options)


@pytest.mark.parametrize(
    ("header", "first", "then"),
    [
        ("time_s,df (mHz)", "0.3", "0.2"),
        ("time_s,f,unit", "0.3,Hz", "0.2,Hz"),
        ("time_s,x", "59.98", "60.01"),
    ],
)
def test_a_frequency_is_refused_unless_it_is_a_deviation_with_its_sign_turned(
    tmp_path, header, first, then
):
    (path := tmp_path / "f.csv").write_text(f"{header}\n0,{first}\n2,{then}\n")
    with pytest.raises(InputError, match="frequency, and not a regulation signal"):
        read_signal(path, full_scale=60)
    if first.startswith("0.3"):
        assert read_signal(path, full_scale=-0.5).values.tolist() == [-0.6, -0.4]


def test_a_signal_in_percent_needs_no_full_scale(tmp_path):
    (path := tmp_path / "f.csv").write_text("time_s,signal (%)\n0,0.5\n2,-100\n")
    for full_scale in (1, 100):
        assert read_signal(path, full_scale=full_scale).values.tolist() == [0.005, -1]
