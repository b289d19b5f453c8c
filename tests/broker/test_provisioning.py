import json
import os
import shutil

import pytest

from broker import provisioning
from broker.deployment import temporary_deployment
from broker.device_requests import PASSWORD_VARIABLE, parse_choices, read_requests
from feedersafe.errors import InputError
from feedersafe.firmware.settings_file import read_settings
from feedersafe.server.credentials import read_credentials

SECRET = "hunter2 hunter2"


@pytest.fixture
def site():
    with temporary_deployment({"north": [], "south": []}, tls=True) as deployment:
        yield deployment


@pytest.fixture
def provision(site, tmp_path):
    def provision(table, *assignments, feeder="north", renew=False):
        (tmp_path / "homes.csv").write_text(table)
        shared = parse_choices(assignments)
        requests = read_requests([], tmp_path / "homes.csv", feeder, shared, lambda _: SECRET)
        return provisioning.provision(site, requests, tmp_path / "out", renew=renew)

    return provision


def devices(site):
    return {party.device for party in site.parties()} - {""}


def test_command_writes_private_files_and_prints_no_secret(cli, site, tmp_path):
    options = ("--deployment", site.folder, "--feeder", "south", "--wifi-ssid", "home")
    environment = {**os.environ, PASSWORD_VARIABLE: SECRET}
    done = cli("device", "provision", "ann", *options, "--set", "pins.led=2", env=environment)
    assert done.returncode == 0, done.stderr
    assert "a board cannot reach a broker at 127.0.0.1" in done.stderr
    folder = shutil.move(site.folder / "devices" / "ann", tmp_path / "handed over")
    settings, occupant = read_settings(folder), read_credentials(folder / "occupant.toml")
    assert (settings["feeder"], settings["pins"]) == ("south", {"led": 2})
    assert settings["wifi"] == {"ssid": "home", "password": SECRET}
    assert occupant.user == "occupant@ann"
    assert occupant.ca_file.read_text() == settings["broker"]["ca"]
    for secret in (SECRET, settings["broker"]["password"], occupant.password):
        assert secret not in done.stdout + done.stderr
    for path in (folder, folder / "settings.json", folder / "occupant.toml"):
        assert path.stat().st_mode & 0o077 == 0


def test_command_says_how_to_make_a_deployment(cli, tmp_path):
    done = cli("device", "provision", "ann", cwd=tmp_path)
    assert done.returncode == 2
    assert "feedersafe broker init deployment --host HOST" in done.stderr
    assert not list(tmp_path.iterdir())


def test_command_with_no_terminal_says_where_the_wifi_password_goes(cli, site):
    options = ("--deployment", site.folder, "--wifi-ssid", "home")
    done = cli("device", "provision", "ann", *options, input="")
    assert done.returncode == 2
    assert PASSWORD_VARIABLE in done.stderr


def test_cells_override_the_options_that_all_devices_share(provision):
    made = provision(
        "Device;Feeder;Wi-Fi SSID;Wi-Fi password;setpoint_c;pins.relay_active_low;i2c_address\n"
        "ann;;;;;;\n"
        "bob;south;007;00123456;22,5;no;0x45\n"
        "cat;;cafe;;;;\n",
        "wifi.ssid=shared",
        "relay_active_low=true",
    )
    ann, bob, cat = map(read_settings, made.folders)
    assert (ann["feeder"], ann["pins"]) == ("north", {"relay_active_low": True})
    assert ann["wifi"] == {"ssid": "shared", "password": SECRET}
    assert (bob["feeder"], bob["occupant"]) == ("south", {"setpoint_c": 22.5})
    assert bob["wifi"] == {"ssid": "007", "password": "00123456"}
    assert bob["pins"] == {"relay_active_low": False, "i2c_address": 69}
    assert cat["wifi"] == {"ssid": "cafe"}
    assert "the Wi-Fi network is taken to be open, with no password: 'cat'" in made.notes
    assert len({home["broker"]["password"] for home in (ann, bob, cat)}) == 3


@pytest.mark.parametrize(("tracker", "sends"), [("stack", False), ("pi", True)])
def test_devices_send_their_power_if_the_tracker_needs_it(tmp_path, tracker, sends):
    with temporary_deployment({"north": []}, tracker=tracker) as site:
        provisioning.provision(site, read_requests(["ann"], None, None, {}, str), tmp_path)
    assert read_settings(tmp_path / "ann")["send_power"] is sends


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("device\nann\n../bob\n", r"csv:3: the device name"),
        ("device\nann\nANN\n", r"csv:3: .* named twice"),
        ("device\nann\naggregator\n", "name of a server"),
        ("device,feeder\nann,north\nbob,west\n", r"csv:3: 'west' is not one of the feeders"),
        ("device,relay\nann,25\nbob,4\n", r"csv:3: .* are the same pin"),
        ("device,rated_w\nann,3000\nbob,3.5\n", r"csv:3: rated_w must be a whole number"),
        ("device,ssid,wifi_password\nann,a,\nbob,b,hunter2\n", r"csv:3: wifi.password must be"),
        ("device,wifi_pasword\nann,hunter2hunter2\n", "did you mean 'wifi.password'"),
        ("device,rated_w\nann,3000\nTotal,3000\n", "row of sums"),
        ("ann,home,hunter2hunter2\n", "no column 'device'"),
    ],
)
def test_one_bad_row_provisions_nothing(provision, site, tmp_path, table, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        provision(table)
    assert "hunter2" not in str(refusal.value)
    assert not devices(site)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("assignment", "cause"),
    [
        ("wifi.password=hunter2hunter2", "takes no password"),
        ("pins.rely=3", "did you mean pins.relay"),
        ("broker.tls=false", "cannot set"),
        ("pins.relay", "SETTING=VALUE"),
        ("pins.relay=two", "pins.relay: "),
        ("home_assistant=maybe", "neither true nor false"),
    ],
)
def test_bad_set_option_is_refused(assignment, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        parse_choices([assignment])
    assert "hunter2" not in str(refusal.value)


def test_invisible_character_in_a_password_is_kept_and_pointed_out(provision):
    made = provision("device,ssid,wifi_password,notes\nann,home,correct\xa0horse,by the door\n")
    assert read_settings(made.folders[0])["wifi"]["password"] == "correct\xa0horse"
    assert any("invisible character" in note for note in made.notes)


def test_feeder_must_be_named_if_there_are_several(provision):
    with pytest.raises(InputError, match="say which feeder"):
        provision("device\nann\n", feeder=None)


def test_device_is_given_new_passwords_only_when_asked(provision, site):
    file = provision("device\nann\n").folders[0] / "settings.json"
    first = file.read_text()
    with pytest.raises(InputError, match="already has 'ann'"):
        provision("device\nbob\nann\n")
    site.revoke(["ann"])
    with pytest.raises(InputError, match=r"settings\.json: exists"):
        provision("device\nann\n")
    assert (file.read_text(), devices(site)) == (first, set())
    provision("device\nann\n", renew=True)
    assert json.loads(file.read_text())["broker"]["password"] not in first


def test_homes_that_the_broker_has_added_are_provisioned_with_their_passwords(provision, site):
    ann, bob, _ = site.add_devices("north", ["ann", "bob", "cat"])
    for login in (*ann, *bob):
        site.save(login)
    with pytest.raises(InputError, match=r"csv:3: .* already has 'cat'"):
        provision("device\nann\ncat\n")
    with pytest.raises(InputError, match="already has 'bob'"):
        provision("device,feeder\nbob,south\n")
    folder, new = provision("device\nann\ndan\n").folders
    assert read_settings(folder)["broker"]["password"] == ann.device.password
    assert all(site.accepts([*ann, read_credentials(new / "occupant.toml")]))
    with pytest.raises(InputError, match="exists; use --replace"):
        provision("device\nann\n")


def test_failed_write_takes_back_the_accounts_and_files(provision, site, tmp_path, monkeypatch):
    def fill_the_disk(path, credentials):
        if credentials.user == "occupant@bob":
            raise InputError("No space left on device")

    monkeypatch.setattr(provisioning, "write_credentials", fill_the_disk)
    with pytest.raises(InputError, match="No space"):
        provision("device\nann\nbob\n")
    assert not devices(site)
    assert not list((tmp_path / "out").iterdir())


def test_command_writes_a_private_enrolment_that_no_renewal_leaves_stale(cli, site):
    options = ("device", "provision", "ann", "--deployment", site.folder, "--feeder", "south")
    done = cli(*options, "--home-assistant")
    enrolment = site.folder / "devices" / "ann" / "enrolment.txt"
    assert str(enrolment) in done.stdout
    assert "only a Home Assistant on this computer" in done.stderr
    assert "Wi-Fi" not in done.stderr
    assert enrolment.stat().st_mode & 0o077 == 0
    assert cli(*options, "--replace").returncode == 0
    assert not enrolment.exists()


def test_one_table_may_hold_thermostats_and_water_heaters(provision):
    made = provision(
        "device,kind,dial_c,top_sensor\nann,Thermostat,,\nann-tank,Water heater,52,18\nbob,,,\n"
    )
    ann, heater, bob = map(read_settings, made.folders)
    assert "kind" not in ann | bob
    assert (heater["kind"], heater["dial_c"]) == ("water_heater", 52)
    assert heater["pins"] == {"top_sensor": 18}
    for table, cause in (
        ("device,kind\ncat,boiler\ndan,thermostat\n", r"homes.csv:2: kind is 'boiler', and must"),
        ("device,kind,fan_relay\ncat,water_heater,25\n", r"homes.csv:2: pins.fan_relay is unknown"),
    ):
        with pytest.raises(InputError, match=cause):
            provision(table)


def test_a_column_of_some_other_kind_is_passed_over_with_a_note(tmp_path):
    table, notes = tmp_path / "homes.csv", []
    table.write_text("device,kind\nann,heat pump\nbob,split\n")
    requests = read_requests([], table, None, {}, str, notes.extend)
    assert [request.is_water_heater for request in requests] == [False, False]
    assert any("column kind is passed over" in note for note in notes)
