import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from feedersafe.errors import InputError
from feedersafe.inputs.tables import read_table
from feedersafe.system.files import write_csv


def read(tmp_path, text, **options):
    (tmp_path / "t.csv").write_text(text)
    return read_table(tmp_path / "t.csv", ["device", "power_kw"], ["on"], **options)


def contents(table):
    return [(row.text("device"), row.number("power_kw")) for row in table]


@pytest.mark.parametrize(
    "text",
    [
        "device,power_kw\na,1.5\n12,2\n",
        "Device;Power (kW)\na;1,5\n12;2",
        'My homes, July\n\n POWER KW ,device,note\n"1,5", a ,x;y\n,,\n2,12,x;y\n',
        "sep=|\ndevice|power_kw|\na|1.5|\n# a remark\n12|2|\n",
        "device,power,unit\na,1500,W\n12,2,kW\n",
        "device,power\n,W\na,1500\n12,2000\n",
        "Unit: W\ndevice,power\na,1500\n12,2000\n",
        "device,unit,power_kw\na,A,1.5\n12,4B,2\n",
        "device   power_kw\na  1.5\n12\t2\n",
        "device\tpower_kw\na\t1.5\ndevice\tpower_kw\n12\t2\n",
    ],
)
def test_every_way_of_saving_gives_the_same_rows(tmp_path, text):
    assert contents(read(tmp_path, text)) == [("a", 1.5), ("12", 2)]


def test_workbook_is_read_from_the_sheet_that_has_the_columns(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Homes")
    for row in [[], [], [None, "device", "power_kw"], [None, 12, 1.234], [None, "b", "x"]]:
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    first, second = read_table(tmp_path / "t.xlsx", ["device", "power_kw"])
    assert (first.text("device"), first.number("power_kw")) == ("12", 1.234)
    with pytest.raises(InputError, match="sheet 'Homes', row 5: column power_kw: 'x' is not"):
        second.number("power_kw")


def test_workbook_with_a_far_stray_cell_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = "device"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="1000000 rows and 16384 columns"):
        read_table(tmp_path / "t.xlsx", ["device"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("title\ndevice,powr_kw\na,1\n", r"t.csv:2: no column 'power_kw'.*'powr_kw'"),
        ("device,power_kw,onn\na,1,1\n", "unknown column 'onn'; did you mean 'on'"),
        ("device,power_kw,Power kW\na,1,1\n", "two columns give 'power_kw'"),
        ("device,power_kw\n\na,1,5\n", "t.csv:3: has 3 cells"),
        ('device,power_kw\n"a,1\nb,2\n', "t.csv:2: a quote is opened and never closed"),
        ("device,power_kw\na\n", "t.csv:2: column power_kw: the cell is empty"),
        ("device,power_kw\n-,MW\na,1\n", "t.csv:2: .* in kW by its heading, and in MW by"),
        ("device,power_kw\n", "no rows"),
        ("\n", "is empty"),
    ],
)
def test_fault_is_named_with_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        contents(read(tmp_path, text))


@pytest.mark.parametrize("extra", ["remarks", "Customer", "device_type", "power factor", "Phase A"])
def test_extra_column_is_passed_over_with_a_note(tmp_path, extra):
    table = read(tmp_path, f"device,{extra},power_kw\na,x,1\n")
    assert contents(table) == [("a", 1)]
    assert table.notes == (f"{tmp_path / 't.csv'}:1: columns that are not used: '{extra}'",)


@pytest.mark.parametrize(
    ("heading", "cell", "expected"),
    [
        ("Electric (W)", "2500", 2.5),
        ("ElectricMW", "0.0025", 2.5),
        ("electric in kilowatts", "2.5", 2.5),
        ("Low (°F)", "68", 20),
        ("electric_kva", "1", r"'electric_kva' is in kVA \(apparent power\); give 'electric_kw'"),
        ("electric", "1", "did you mean 'electric_kw'"),
        ("elec_kw", "1", "did you mean 'electric_kw'"),
        ("lwo_c", "1", "did you mean 'low_c'"),
    ],
)
def test_optional_column_is_converted_or_refused_but_never_lost(tmp_path, heading, cell, expected):
    path = tmp_path / "t.csv"
    path.write_text(f"device,{heading}\na,{cell}\n", encoding="utf-8")
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read_table(path, ["device"], ["electric_kw", "low_c"])
    else:
        table = read_table(path, ["device"], ["electric_kw", "low_c"])
        assert table.numbers(table.columns[1]) == pytest.approx([expected])


def test_other_code_page_is_refused_only_where_it_spoils_a_wanted_cell(tmp_path):
    (tmp_path / "t.csv").write_bytes("Список\ndevice,power_kw\na,1\nКухня,2\n".encode("cp1251"))
    first, second = read_table(tmp_path / "t.csv", ["device"])
    assert first.text("device") == "a"
    with pytest.raises(InputError, match=r"t\.csv:4: column device: .* save the file as UTF-8"):
        second.text("device")


def test_a_list_over_its_limit_is_refused_at_the_first_row_too_many(tmp_path):
    with pytest.raises(InputError, match=r"t\.csv:4: has over 2 rows"):
        read(tmp_path, "device,power_kw\n" + "a,no number\n" * 9, max_rows=2)


def test_aliases_and_missing_header(tmp_path):
    assert contents(read(tmp_path, "ID,power_kw\na,1\n", aliases={"id": "device"})) == [("a", 1)]
    assert contents(read(tmp_path, "a, 1\nb, 2\n", header_optional=True)) == [("a", 1), ("b", 2)]


def test_cells_are_checked_for_their_kind_and_range(tmp_path):
    (row,) = read(tmp_path, "device,power_kw,on\na,1.5,Yes\n")
    assert read(tmp_path, "device,power_kw,on\na,1,0.0\n").rows[0].flag("on") is False
    assert row.flag("on") is True
    assert row.optional_number("absent") is None
    with pytest.raises(InputError, match="not a whole number"):
        row.integer("power_kw")
    with pytest.raises(InputError, match="above the most allowed, 1"):
        row.number("power_kw", maximum=1)


def test_names_written_by_feedersafe_read_back_unchanged(tmp_path):
    rows = [("=1+1", 1), ('a,"b"', 2), ("#3", 3)]
    write_csv(tmp_path / "t.csv", ["device", "power_kw"], rows)
    assert contents(read_table(tmp_path / "t.csv", ["device", "power_kw"])) == rows


@settings(max_examples=150)
@given(st.lists(st.sampled_from(["device", "power_kw", "sep=", "1", *',;\t"\n\r #.-\0é'])))
def test_any_text_gives_rows_or_a_clear_error(tmp_path, pieces):
    try:
        assert contents(read(tmp_path, "".join(pieces), header_optional=len(pieces) % 2))
    except InputError as error:
        assert "t.csv" in str(error)
