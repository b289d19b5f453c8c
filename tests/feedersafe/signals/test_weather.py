import pytest

from feedersafe.errors import InputError
from feedersafe.signals import parse_start
from feedersafe.signals.weather import read_weather


def read(tmp_path, text, start="2020-07-16T10:00"):
    (tmp_path / "w.csv").write_text(text, encoding="utf-8")
    return read_weather(tmp_path / "w.csv", start=parse_start(start), ticks=1801).outdoor_c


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
        ("time,temp\n10:00,55\n11:00,58\n12:00,62\n13:00,66\n", "w.csv:4: .*Fahrenheit"),
        ("time,temp\n10:00,303\n11:00,304\n", "kelvin"),
        ("time,temp_f\n10:00,186\n11:00,95\n", "186 °F is not .*; correct it"),
        ("time,temp (0.1 C)\n10:00,30\n11:00,35\n", "multiples"),
        ("time,RH (%)\n10:00,30\n11:00,35\n", "is in %"),
        ("station,time,tmpc\nA,10:00,30\nA,11:00,35\nB,10:00,9\n", "w.csv:4: station 'B'"),
        ("day,hour,temp\n16,10,30\n16,11,35\n", "none of months"),
        ("temperature\n30\n35\n", "no column of times"),
        ("time,a,b\n10:00,30,1\n11:00,35,1\n", "which of 'a', 'b'"),
        ("time,temp\n2021-07-16 10:00,30\n2021-07-16 11:00,35\n", "covers 2021-07-16"),
        ("time,temp\n8:00,30\n9:00,30\n15:00,35\n", "gap of 21600 s"),
    ],
)
def test_doubtful_weather_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


NSRDB = (
    "Source,Location ID,Latitude,Longitude,Time Zone,Local Time Zone,Temperature Units,Version\n"
    "NSRDB,1,40.0,-75.0,{zone},-5,c,3\nYear,Month,Day,Hour,Minute,GHI,Dew Point,Temperature\n"
)
LCD = (
    "STATION,DATE,REPORT_TYPE,DailyAverageDryBulbTemperature,HourlyDryBulbTemperature,"
    "HourlyStationPressure,HourlyWetBulbTemperature,Sunrise,WindEquipmentChangeDate\n"
    "7,2020-07-15T23:59:00,SOD,70,,,,5:45,2006-09-18\n"
    "7,2020-07-16T10:00:00,FM-15,,{0},{2},20,,2006-09-18\n"
    "7,2020-07-16T10:00:00,FM-12,,{1},{2},20,,2006-09-18\n"
    "7,2020-07-16T10:20:00,FM-16,,*,{2},20,,2006-09-18\n"
    "7,2020-07-16T11:00:00,FM-15,,{1}s,{2},20,,2006-09-18\n"
)
DOWNLOADS = {
    "NSRDB": NSRDB.format(zone=-5) + "2020,7,16,10,0,1,9,30\n2020,7,16,11,0,1,9,35\n",
    "NSRDB's typical year": NSRDB.format(zone=-5)
    + "2011,6,30,23,30,0,9,20\n2004,7,16,9,30,1,9,27.5\n2004,7,16,11,30,1,9,37.5\n",
    "LCD in °F": LCD.format(86, 95, 29.9),
    "LCD in °C": LCD.format(30, 35, 1012.5),
    "old LCD": "DATE,HOURLYDRYBULBTEMPF,HOURLYDRYBULBTEMPC\n2020-07-16 10:00,86,30\n"
    "2020-07-16 11:00,95,35\n",
    "ASOS": "#DEBUG: Format Typ -> comma\nstation,valid,tmpf,tmpc,dwpf\n"
    + "".join(f"A,2020-07-16 9:{m},M,M,M\n" for m in range(10, 60, 5))
    + "A,2020-07-16 10:00,86,30,M\nA,2020-07-16 10:05,M,M,M\nA,2020-07-16 11:00,95,35,60\n",
    "ISD": 'STATION,DATE,TMP,DEW\n7,2020-07-16T10:00:00,"+0300,1","+0100,1"\n'
    '7,2020-07-16T10:30:00,"+9999,9","+0100,1"\n7,2020-07-16T11:00:00,"+0350,1","+0100,1"\n',
    "NASA POWER": "-BEGIN HEADER-\nT2M Temperature at 2 Meters (C)\n-END HEADER-\n"
    "YEAR,MO,DY,HR,T2M,T2MDEW\n2020,7,16,9,25,9\n2020,7,16,10,-999,9\n2020,7,16,11,35,9\n",
    "Open-Meteo": "latitude,longitude,utc_offset_seconds,timezone\n40,-75,0,GMT\n\n"
    "time,temperature_2m (°F),apparent_temperature (°F)\n2020-07-16T10:00,86,1\n"
    "2020-07-16T11:00,95,1\n",
    "EPW by the half hour": "LOCATION,X,PA,USA,,9,40,-75,-5,10\nDATA PERIODS,1,2,Data,,7/16,7/16\n"
    "1999,7,16,10,60,?,30,9\n1999,7,16,11,30,?,99.9,9\n1999,7,16,11,60,?,35,9\n",
    "a column of units": "time,temperature,unit\n10:00,86,°F\n11:00,35,°C\n",
    "a unit above": "Units: Fahrenheit\ntime,temperature\n10:00,86\n11:00,95\n",
    "DWD's ten minutes": "STATIONS_ID;MESS_DATUM;TT_10\n9;202007161000;30\n9;202007161100;35\n",
    "no year": "Month,Day,Hour,TempF\n7,16,10,86\n7,16,11,95\n",
    "units in the cells": "Time,Temperature\n10:00 AM,86 °F\n11:00 AM,95 °F\n",
}


@pytest.mark.parametrize("kind", DOWNLOADS)
def test_download_is_read_as_it_is(tmp_path, kind):
    assert read(tmp_path, DOWNLOADS[kind])[::900] == pytest.approx([30, 32.5, 35])


def test_zone_above_the_headings_meets_the_zone_of_the_start(tmp_path):
    text = NSRDB.format(zone=0) + "2020,7,16,14,0,1,9,30\n2020,7,16,15,0,1,9,35\n"
    assert read(tmp_path, text, "2020-07-16T10:00-04:00")[0] == 30


def test_measured_year_is_not_moved_to_another(tmp_path):
    with pytest.raises(InputError, match="covers 2020-07-16"):
        read(tmp_path, DOWNLOADS["NSRDB"], "2021-07-16T10:00")


@pytest.mark.parametrize(
    ("name", "skipped", "field"), [("denver_tmy3.epw", 8, 6), ("sand_point_703165TY.csv", 2, 31)]
)
def test_typical_year_fits_any_year_its_leap_day_and_its_end(data, name, skipped, field):
    path = data / "weather" / name
    hourly_c = [float(row.split(",")[field]) for row in path.read_text().splitlines()[skipped:]]
    march = 59 * 24
    for start, expected_c in {
        "2020-07-16": hourly_c[196 * 24 - 1 :][:73],
        "2020-02-28": hourly_c[march - 25 : march] + hourly_c[march - 24 :][:48],
        "2021-12-30": hourly_c[-49:] + hourly_c[:24],
    }.items():
        weather = read_weather(path, start=parse_start(start), ticks=72 * 1800 + 1)
        assert weather.outdoor_c[::1800] == pytest.approx(expected_c)
