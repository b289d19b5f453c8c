from dataclasses import replace

import pytest

from feedersafe.errors import InputError
from feedersafe.server.credentials import (
    Address,
    Credentials,
    parse_url,
    read_credentials,
    read_fleet_credentials,
    write_credentials,
    write_fleet_credentials,
)

ANN = Credentials("mqtts://a.example:8883", "ann", "hunter2", None, ("mqtts://b.example:8883",))


def test_a_file_is_private_and_can_move_with_its_authority(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    write_credentials(first / "ann.toml", replace(ANN, ca_file=first / "ca.pem"))
    first.rename(second)
    assert read_credentials(second / "ann.toml") == replace(ANN, ca_file=second / "ca.pem")
    assert (second / "ann.toml").stat().st_mode & 0o777 == 0o600
    assert "hunter2" not in repr(ANN)


def test_a_fleet_shares_one_file(tmp_path):
    bob = replace(ANN, user="bob", password="other")
    write_fleet_credentials(tmp_path / "fleet.toml", [ANN, bob])
    assert read_fleet_credentials(tmp_path / "fleet.toml") == {"ann": ANN, "bob": bob}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format_version = 1", "format_version = 2", "newer"),
        ("password", "pasword", "did you mean password"),
        ('"hunter2"', "hunter2", "not valid TOML"),
        ("//a.example", "//ann:hunter2@a.example", ":2: url: .* may not hold"),
        ("mqtts://b", "mqtt://b", "all mqtts"),
    ],
)
def test_a_faulty_file_is_refused_without_showing_the_password(tmp_path, old, new, cause):
    write_credentials(path := tmp_path / "ann.toml", ANN)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=cause) as refusal:
        read_credentials(path)
    assert "hunter2" not in str(refusal.value)


def test_a_file_that_anyone_can_read_is_refused(tmp_path):
    write_credentials(path := tmp_path / "ann.toml", ANN)
    path.chmod(0o644)
    with pytest.raises(InputError, match="chmod 600"):
        read_credentials(path)


def test_a_missing_authority_is_named(tmp_path):
    with pytest.raises(InputError, match=r"ca\.pem: cannot be read"):
        replace(ANN, ca_file=tmp_path / "ca.pem").tls_context()


def test_urls_have_default_ports():
    assert parse_url("mqtt://host") == Address("host", 1883, False)
    assert parse_url("mqtts://[::1]/").url == "mqtts://[::1]:8883"


@pytest.mark.parametrize(
    "url", ["", "host:1883", "http://h", "mqtt://h:x", "mqtt://h:0", "mqtt://["]
)
def test_other_urls_are_refused(url):
    with pytest.raises(InputError, match="should be like"):
        parse_url(url)
