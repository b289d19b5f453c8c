import pytest

from feedersafe.errors import InputError
from feedersafe.feeder import read_feeder, sources
from feedersafe.feeder.glm.quantities import quantity
from tests.feedersafe.feeder.models import GLM, changed, notes, read, save

HEAD, _, REST = GLM.partition("object transformer_configuration")
REST = "object transformer_configuration" + REST


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("57.6 in", "ft", 4.8),
        ("1km", "ft", 3280.8399),
        ("0.15 MVAr", "VAr", 150_000),
        ("3+4j kVA", "VA", 3000 + 4000j),
        ("+3-4i", "VA", 3 - 4j),
        ("10-90d V", "V", -10j),
        ("2j", "Ohm", 2j),
        ("1 Ohm/km", "Ohm/mile", 1.609344),
        ("(2 * 150 + 2^3) ft", "ft", 308),
        ("1.5 min", "s", 90),
    ],
)
def test_quantities_are_converted(text, unit, value):
    assert quantity(text, unit) == pytest.approx(value)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("length 5280;", "length 1 mile; // length 3;\n"),
        ("length 5280;", 'length "5280"'),
        ("length 5280;", "length 5280\n;"),
        ("length 5280;", "\n#define FAR=2640\nlength (2 * ${FAR});"),
        ("length 5280;", "\n#ifdef NO\nlength ${NO};\n#else\nlength 5280;\n#endif\n"),
        ("length 5280;", "\n#set N=2\n#if N>1\nlength 5280;\n#endif\n"),
        ("object overhead_line {", "object powerflow.overhead_line:12\n{"),
        ("}\nobject triplex_node { name panel; parent home;", "object triplex_node { name panel;"),
        ("module power", "clock { timezone 'EST+5'; }\nschedule s { a { * * 1; } }\nmodule power"),
        ("module power", "#set stylesheet=http://example.org/x\nmodule tape;\nmodule power"),
    ],
)
def test_other_spellings_give_the_same_feeder(tmp_path, old, new):
    text = changed(GLM, old, new).replace('"5280" ', '"5280"; ')
    text += "}" * (text.count("{") - text.count("}"))
    assert read(tmp_path, text) == read(tmp_path, GLM)


def test_a_configuration_may_be_nested_in_its_property(tmp_path):
    nested = "spacing object line_spacing { distance_AB 2.5; distance_BC 4.5; distance_AC 7.0;"
    nested += " distance_AN 5.656854; distance_BN 4.272002; distance_CN 5.0; };"
    assert read(tmp_path, changed(GLM, "spacing line_spacing:7;", nested)) == read(tmp_path, GLM)


def test_modify_changes_an_object(tmp_path):
    assert read(tmp_path, GLM + "modify panel.power_12 5400;").houses == 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "written",
    ['"my PARTS\\Rest.GLM"', "<My Parts/rest.glm>;", '"C:\\Users\\x\\My Parts\\rest.glm"'],
)
def test_includes_are_found_as_on_windows(tmp_path, encoding, written):
    (tmp_path / "My Parts").mkdir()
    included = ("// 20 °C\n" + REST).replace("\n", "\r\n")
    (tmp_path / "My Parts" / "rest.glm").write_bytes(included.encode(encoding))
    assert read(tmp_path, f"{HEAD}#include {written}\n") == read(tmp_path, GLM)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "spacing line_spacing:7",
            "spacing line_spacing:12",
            r":13: crossarm names line_spacing:12",
        ),
        ("length 5280;", "length far;", ":17: main has length 'far', which is not a number"),
        ("length 5280;", "length 5 kV;", "cannot be converted to ft"),
        ("length 5280;", "length -1;", "cannot be negative"),
        ("length 5280;", "", "main has no length"),
        ("length 5280;", "length ${X};", r":17: \$\{X\} is not defined"),
        ("distance_AC 7.0;", "distance_AC 7.0", ":9: a ; is missing"),
        ("power_12 10800+0j; }", "power_12 1;", ":35: this triplex_node has no closing"),
        ("name secondary;", "name head;", "names head, which is defined twice"),
        ("name pole;", "name pole; parent shop;", "is its own ancestor"),
        ("configuration crossarm", "configuration can", "is a transformer_configuration and not"),
        ("module power", '#include "gone.glm"\nmodule power', ":1: 'gone.glm' is not a file"),
        ("module power", "#ifdef X\nmodule power", ":1: this #if has no #endif"),
        ("power_12 10800+0j", "power_12 1e12", "Check the units of home's load"),
    ],
)
def test_a_mistake_is_named_with_its_place(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message) as caught:
        read(tmp_path, changed(GLM, old, new))
    assert "model.glm" in str(caught.value)


def test_an_include_cycle_is_refused(tmp_path):
    save(tmp_path, '#include "model.glm"', "other.glm")
    with pytest.raises(InputError, match=r"other.glm:1: include cycle: model.glm -> other.glm"):
        read(tmp_path, '#include "OTHER.glm"')


def test_includes_that_multiply_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MAX_INCLUDES", 100)
    for level in range(25):
        save(tmp_path, f'#include "{level + 1}.glm"\n' * 2, f"{level}.glm")
    save(tmp_path, "", "25.glm")
    with pytest.raises(InputError, match="too many includes"):
        read_feeder(tmp_path / "0.glm")


def test_macros_that_multiply_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MAX_MODEL_BYTES", 10**6)
    with pytest.raises(InputError, match="too large"):
        read(tmp_path, "#define A=x\n" + "#define A=${A}${A}\n" * 60)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "big.glm").open("wb") as file:
        file.truncate(sources.MAX_MODEL_BYTES + 1)
    with pytest.raises(InputError, match="the limit is 100 MB"):
        read_feeder(tmp_path / "big.glm")


def test_a_model_runs_nothing_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    extras = "#system touch a\n#exec touch b\nscript on_init touch c;\n"
    feeder = read(tmp_path, extras + GLM + "object recorder { parent home; file d.csv; }")
    assert "were not run: #system, #exec, script" in notes(feeder)
    assert [path.name for path in tmp_path.iterdir()] == ["model.glm"]


def test_a_name_cannot_act_as_a_command(tmp_path):
    feeder = read(tmp_path, changed(GLM, " home;", ' "Joe\'s bus1=x ! é.1";'))
    assert feeder.meters[0].name == "Joe's bus1=x ! é.1"
    assert feeder.meters[0].bus == "joe_s_bus1_x_____1"
