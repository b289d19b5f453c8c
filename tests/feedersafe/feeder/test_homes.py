import pytest

from feedersafe.errors import InputError
from tests.feedersafe.feeder.models import DSS, GLM, changed, read, save, voltages

pytestmark = pytest.mark.usefixtures("in_process")


def listed(folder, rows, text=GLM):
    return read(folder, text, devices=save(folder, rows, "devices.csv"))


@pytest.mark.parametrize("text", [GLM, DSS], ids=["glm", "dss"])
def test_placing_homes_moves_spot_loads_to_meters_and_keeps_the_power_flow(tmp_path, text):
    plain, placed = read(tmp_path, text), read(tmp_path, text, place_homes=True)
    assert [meter.houses for meter in placed.meters] == [4, 100 if text is GLM else 102]
    assert not placed.load_points
    assert not any("shop" in line.lower() for line in placed.script)
    name = plain.meters[0].name
    assert voltages(placed)[name] == pytest.approx(voltages(plain)[name], abs=1e-6)


def test_listed_devices_are_the_houses_in_the_order_of_their_meters(tmp_path):
    feeder = listed(tmp_path, "Device;Meter;electric_kw\nc;SHOP;\na;home;3,5\nb;panel;\n")
    assert [(d.name, d.meter, d.parameters) for d in feeder.devices] == [
        ("a", "home", {"electric_kw": 3.5}),
        ("b", "home", {}),
        ("c", "shop.A", {}),
    ]
    assert [meter.houses for meter in feeder.meters] == [2, 1]


def test_homes_that_are_not_listed_keep_their_load(tmp_path):
    feeder = listed(tmp_path, "device,meter\na,home\n")
    assert (feeder.meters[0].rest.kva, feeder.meters[0].unseen_homes) == (pytest.approx(8.1), 3)
    assert voltages(feeder) == pytest.approx(voltages(read(tmp_path, GLM)), abs=1e-6)


def test_devices_on_a_three_phase_load_take_its_phases_in_turn(tmp_path):
    text = changed(GLM, "270000+0j;", "9000; constant_power_B 9000; constant_power_C 9000;")
    feeder = listed(tmp_path, "device,meter\n" + "".join(f"d{i},shop\n" for i in range(4)), text)
    assert [meter.houses for meter in feeder.meters] == [0, 2, 1, 1]


def test_an_opendss_home_may_be_named_by_either_of_its_loads(tmp_path):
    assert listed(tmp_path, "device,meter\na,Load.Home_2\n", DSS).devices[0].meter == "Home"


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("device,meter\na,hom\n", ":2: column meter: .*did you mean 'home'"),
        ("device,meter\na,home\na,home\n", ":3: .*also on line 2"),
        ("device,meter,electric_kw\na,home,4000\n", "above the most allowed"),
        ("device,meter,low_c,high_c\na,home,24,22\n", "must be above low_c"),
        ("device,meter,thermal_kw\na,home,-14\n", "thermal_kw"),
        ("device,meter,electrik_kw\na,home,4\n", "did you mean 'electric_kw'"),
    ],
)
def test_a_mistake_in_the_list_is_named(tmp_path, rows, message):
    with pytest.raises(InputError, match=f"devices.csv.*{message}"):
        listed(tmp_path, rows)
