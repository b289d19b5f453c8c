import pytest

from feedersafe.errors import InputError
from feedersafe.inputs.settings import load_settings
from operator_server.offline.safety_plan import Group
from operator_server.settings import OperatorSettings, read_inputs

SETTINGS = """
credentials = "login.toml"
name = "main"
feeder = "builtin"
devices = "devices.csv"
contract = {ramp_kw = 5, min_kw = 2, max_kw = 6}
"""
DEVICES = "device,meter,baseload_kw\nfar,meter_8_6_5,\nnear,meter_1_1_2,2\n"


def inputs_of(folder, more="", devices=DEVICES, settings=SETTINGS):
    (folder / "devices.csv").write_text(devices)
    (path := folder / "operator.toml").write_text(settings + more)
    return read_inputs(load_settings(OperatorSettings, path), path)


def test_devices_keep_their_meters_and_groups_are_named(tmp_path):
    more = 'safety = "mode-count"\n[[groups]]\ndevices = ["far"]\npoint = "meter_8_6_5"\nbound = 1'
    inputs = inputs_of(tmp_path, more)
    territory = inputs.territory
    meters = [territory.feeder.meters[meter].name for meter in territory.device_meters]
    assert list(zip(inputs.devices, meters, territory.baseload_kw, strict=True)) == [
        ("near", "meter_1_1_2", 2),
        ("far", "meter_8_6_5", 0.9),
    ]
    assert inputs.plan.groups == (Group((1,), territory.device_meters[1], "upper", 1),)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"settings": SETTINGS.replace("devices =", "#")}, "operator.toml: devices should be set"),
        ({"settings": SETTINGS.replace('"main"', '"a/b"')}, "operator.toml:3: name"),
        ({"more": 'safety = "block"'}, "need \\[\\[groups\\]\\]"),
        ({"more": 'required_points = ["meter_8_6_55"]'}, "did you mean .meter_8_6_5."),
        (
            {"more": 'safety = "block"\ngroups = [{devices = ["far", "far"], point = "x"}]'},
            "named once",
        ),
        ({"devices": "device,meter\nmy house,meter_1_1_2\n"}, "devices.csv.*my house"),
    ],
)
def test_a_mistake_names_its_file_and_cause(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        inputs_of(tmp_path, **options)


def test_a_water_heater_that_is_named_for_its_home_adds_no_other_load(tmp_path):
    rows = "far,meter_8_6_5,,\nfar-tank,meter_8_6_5,water_heater,52\nnear-tank,meter_1_1_2,,\n"
    inputs = inputs_of(tmp_path, devices="device,meter,kind,dial_c\n" + rows)
    loads_kw = dict(zip(inputs.devices, inputs.territory.baseload_kw, strict=True))
    assert loads_kw == {"far": 0.9, "far-tank": 0, "near-tank": 0.9}
