import csv

import pytest

from tests.feedersafe.feeder.models import DSS, GLM, changed, read, save, voltages


def rows(text):
    return list(csv.reader(text.splitlines()))


def test_solve_writes_each_meters_voltage_and_names_what_it_left_out(cli, tmp_path):
    text = GLM + "object inverter { name pv; parent home; }"
    done = cli(
        "feeder", "solve", save(tmp_path, text), "--no-controls", "--out", tmp_path / "v.csv"
    )
    assert done.returncode == 0
    assert "class inverter is not supported" in done.stderr
    header, (name, value) = rows((tmp_path / "v.csv").read_text())
    assert (header, name) == (["meter", "voltage_pu"], "home")
    assert float(value) == pytest.approx(voltages(read(tmp_path, GLM))["home"], abs=1e-6)


def test_solve_lists_the_other_loads_of_a_model_with_no_homes(cli, tmp_path):
    text = DSS + "Disable Load.Home_1\nDisable Load.Home_2"
    done = cli(
        "feeder", "solve", save(tmp_path, text), "--engine", "fast", "--out", tmp_path / "v.csv"
    )
    assert [row[0] for row in rows((tmp_path / "v.csv").read_text())] == ["meter", "Shop"]
    assert "no residential meters" in done.stderr


def test_solve_that_does_not_converge_writes_nothing(cli, tmp_path):
    model = save(tmp_path, changed(GLM, "10800+0j", "900 kW"))
    done = cli("feeder", "solve", model, "--out", tmp_path / "v.csv")
    assert done.returncode == 2
    assert "does not converge" in done.stderr
    assert not (tmp_path / "v.csv").exists()


def test_the_model_is_never_overwritten(cli, tmp_path):
    model = save(tmp_path, GLM)
    assert cli("feeder", "solve", model, "--out", model).returncode == 2
    assert model.read_text() == GLM


def test_a_missing_model_is_one_message(cli, tmp_path):
    done = cli("feeder", "check", tmp_path / "gone.glm")
    assert done.returncode == 2
    assert done.stderr.strip().endswith("gone.glm: no such file")


def test_check_summarises_and_lists_violations(cli, tmp_path):
    ratings = save(tmp_path, "element,rating\ndrop,20\n", "ratings.csv")
    done = cli(
        "feeder", "check", save(tmp_path, GLM), "--ratings", ratings, "--out", tmp_path / "v.csv"
    )
    assert done.returncode == 0
    assert "4 on 1 meters" in done.stdout
    assert "2 line: drop." in done.stdout
    assert [row[0] for row in rows((tmp_path / "v.csv").read_text())] == ["kind", "line", "line"]


def test_check_says_how_to_place_homes_where_there_are_none(cli, tmp_path):
    done = cli("feeder", "check", save(tmp_path, changed(GLM, "10800+0j", "0")))
    assert "--place-homes" in done.stdout
