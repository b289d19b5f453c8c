from datetime import datetime

import pytest

from feedersafe.errors import InputError
from feedersafe.signals.weather import read_outdoor


def read(tmp_path, text):
    (tmp_path / "w.csv").write_text(text, encoding="utf-8")
    return read_outdoor(tmp_path / "w.csv", start=datetime(2020, 7, 16, 10), ticks=1801)


@pytest.mark.parametrize(
    "text",
    [
        "time_s,outdoor_c\n0,30\n3600,35\n",
        "Hour;T\n0;30\n0,5;32,5\n1;35\n",
        "time,Temp (°F)\n2020-07-16 09:00,77\n2020-07-16 11:00,95\n",
        "time,temperature\n,K\n10:00 AM,303.15\n11:00 AM,308.15\n",
        "time,humidity,dew point temp,air temp\n9:00,40,9,25\n10:00,41,9,\n11:00,45,9,35\n",
    ],
)
def test_readings_become_celsius_at_every_tick(tmp_path, text):
    assert read(tmp_path, text)[::900] == pytest.approx([30, 32.5, 35])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,temperature\n10:00,86\n11:00,95\n", "w.csv:2: .*Fahrenheit"),
        ("temperature\n30\n35\n", "no column of times"),
        ("time,a,b\n10:00,30,1\n11:00,35,1\n", "which of 'a', 'b'"),
        ("time,temp\n2021-07-16 10:00,30\n2021-07-16 11:00,35\n", "covers 2021-07-16"),
        ("time,temp\n8:00,30\n9:00,30\n15:00,35\n", "gap of 21600 s"),
    ],
)
def test_doubtful_weather_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
