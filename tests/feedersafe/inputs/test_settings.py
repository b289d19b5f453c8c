from pathlib import Path
from typing import Literal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import Field, SecretStr

from feedersafe.errors import InputError
from feedersafe.inputs.settings import Settings, load_settings


class Houses(Settings):
    lockout_s: float = Field(60, ge=0)
    count: int = 1


class Feeder(Settings):
    file: Path
    weight: int | Literal["auto"] = 1


class Scenario(Settings):
    signal: Path | Literal["synthetic"] | None = None
    tracker: Literal["pi", "stack"] = "stack"
    amplitude: float = 0.33
    password: SecretStr | None = None
    houses: Houses = Field(default_factory=Houses)
    feeders: tuple[Feeder, ...] = ()


def load(tmp_path, text, overrides=None):
    (tmp_path / "s.toml").write_text(text)
    return load_settings(Scenario, tmp_path / "s.toml", overrides)


def test_overrides_replace_single_settings_within_a_table(tmp_path):
    text = "format_version = 1\namplitude = 0.2\n[houses]\ncount = 5\nlockout_s = 1"
    scenario = load(tmp_path, text, {"amplitude": None, "houses": {"count": 7}})
    assert scenario == Scenario(amplitude=0.2, houses=Houses(count=7, lockout_s=1))


def test_only_the_files_own_paths_start_at_its_folder(tmp_path):
    text = "signal = 'a.csv'\n[[feeders]]\nfile = 'models\\b.glm'"
    assert load(tmp_path, text).signal == tmp_path / "a.csv"
    assert load(tmp_path, text).feeders[0].file == tmp_path / "models" / "b.glm"
    assert load(tmp_path, text, {"signal": Path("c.csv")}).signal == Path("c.csv")
    assert load(tmp_path, "signal = 'synthetic'").signal == "synthetic"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\namplitud = 1", "s.toml:2: unknown setting amplitud; did you mean amplitude?"),
        ("lockout = 1", "did you mean lockout_s, which belongs in [houses]?"),
        ("[houses]\ntracker = 'pi'", ":2: unknown setting houses.tracker; did you mean tracker, w"),
        ("[house]\ncount = 1", ":1: unknown setting house; did you mean houses?"),
        ("[houses]\nzzz = 1", "the settings here are lockout_s, count"),
        ("[houses]\n\nlockout_s = -1", ":3: houses.lockout_s = -1: should be greater than or"),
        ("tracker = 'pid'", "tracker = 'pid': should be 'pi' or 'stack'"),
        ("amplitude = nan", "should be a finite number"),
        ("amplitude = true", "should be a number"),
        ("houses = 3", "should be a table"),
        ("[[feeders]]\nfile = 'a'\n[[feeders]]\nfile = 'b'\nweight = 'x'", ":5: feeders[2].weight"),
        ("[[feeders]]\nweight = 1", ":1: feeders[1].file is missing"),
        ("\namplitude = 0,3", "with a decimal point"),
        ('signal = "C:\\data"', "single quotes"),
        ("format_version = 2\nnew = 1", ":1: format_version 2 is newer"),
    ],
)
def test_fault_names_the_line_the_setting_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError) as raised:
        load(tmp_path, text)
    assert message in str(raised.value)


def test_path_in_an_unknown_code_page_is_refused(tmp_path):
    (tmp_path / "s.toml").write_bytes("# Опыт\nsignal = 'сигнал.csv'".encode("cp1251"))
    with pytest.raises(InputError, match=r"s\.toml:2: signal: .* save the file as UTF-8"):
        load_settings(Scenario, tmp_path / "s.toml")


def test_fault_in_an_option_does_not_blame_the_file(tmp_path):
    with pytest.raises(InputError, match=r"^tracker = 'x'"):
        load(tmp_path, "tracker = 'pi'", {"tracker": "x"})


@pytest.mark.parametrize(
    "text", ["password = 7654321", "pasword = '7654321'", "password = x7654321"]
)
def test_secret_is_never_echoed(tmp_path, text):
    with pytest.raises(InputError) as raised:
        load(tmp_path, text)
    assert "7654321" not in str(raised.value)


NAMES = st.sampled_from([*Scenario.model_fields, "count", "file", "houses.count", "format_version"])
VALUES = st.sampled_from(["1", "-inf", "'x'", "[]", "[{}]", "{a=1}", "true", "2020-01-01", '"', ""])
LINES = st.builds("{} = {}".format, NAMES, VALUES) | st.builds("[[{}]]".format, NAMES)


@settings(max_examples=100)
@given(st.lists(LINES, max_size=4))
def test_any_file_gives_settings_or_a_clear_error(tmp_path, lines):
    try:
        assert isinstance(load(tmp_path, "\n".join(lines)), Scenario)
    except InputError as error:
        assert "s.toml:" in str(error)
