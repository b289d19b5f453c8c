import sys

import pytest

from aggregator_server.openadr.settings import OpenAdrSettings
from broker.certificates import Certificates
from feedersafe.errors import InputError
from feedersafe.inputs.settings import load_settings

PLAIN = {"vtn_url": "http://127.0.0.1:8080/OpenADR2/Simple/2.0b", "ven_name": "fleet"}


def load(**values):
    return load_settings(OpenAdrSettings, None, PLAIN | values)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"vtn_url": "vtn.example.org"}, "should be like https://"),
        ({"vtn_url": "http://vtn.example.org"}, "must be https"),
        ({"vtn_url": "https://vtn.example.org", "cert": "c"}, "TLS needs key, ca_file"),
        ({"vtn_fingerprint": "AB:CD"}, "10 or 32 pairs"),
        ({"ven_name": "a<b"}, "letters, digits"),
    ],
)
def test_bad_settings_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        load(**values)


def test_a_whole_sha_256_is_cut_to_openadrs_fingerprint():
    assert load(vtn_fingerprint="00" * 22 + "ab" * 10).vtn_fingerprint == ":".join(["AB"] * 10)


def test_a_missing_openleadr_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "openleadr", None)
    with pytest.raises(InputError, match=r"pip install 'feedersafe\[openadr\]'"):
        load().check()


def test_certificates_are_checked_before_any_connection(tmp_path):
    tls = Certificates(tmp_path)
    tls.make_authority()
    tls.issue_server(["localhost"])
    good = {"cert": tls.server_file, "key": tls.server_key, "ca_file": tls.ca_file}
    load(**good).check()
    for wrong, message in (
        ({"key": tls.ca_key}, "not a certificate and its key"),
        ({"ca_file": tls.ca_key}, "holds no certificate"),
        ({"cert": tmp_path / "none"}, "no such file"),
    ):
        with pytest.raises(InputError, match=message):
            load(**good | wrong).check()
    tls.server_key.chmod(0o644)
    with pytest.raises(InputError, match="every user can read"):
        load(**good).check()
