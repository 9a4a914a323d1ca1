from datetime import date, datetime

import numpy as np
import pytest

import jaxepi as je
from jaxepi._data.dates import week_readings

NAN = np.nan


def table(times, name="date"):
    return f"{name};n\n" + "\n".join(f"{time};{n}" for n, time in enumerate(times, 1))


def days(data):
    return data.date.dt.strftime("%Y-%m-%d").tolist()


@pytest.mark.parametrize(
    "spelling",
    [
        *("2020-03-13", "2020/3/13", "2020.03.13", "20200313", "2020年3月13日", "43903"),
        *("13/03/2020", "3/13/2020", "13.3.2020", "3/13/20", "2020-W11-5"),
        *("13 Mar 2020", "MARCH 13th, 2020", "13-Mar-20", "13MAR2020", "Friday, 13 March 2020"),
        *("13. März 2020", "13 de marzo de 2020", "2020-Mar-13"),
        *("2020-03-13T00:00:00.000Z", "2020/03/13 00:00:00+00", "3/13/2020 12:00:00 AM"),
    ],
)
def test_spellings_of_one_day(read, spelling):
    assert read(table([spelling])).date.tolist() == [datetime(2020, 3, 13)]


@pytest.mark.parametrize(
    ("times", "message", "remedy", "first"),
    [
        (["01/02/2020", "02/02/2020"], "day_first=True", {"day_first": True}, "2020-02-01"),
        (["01.02.2020", "01.03.2020"], "day_first=False", {"day_first": False}, "2020-01-02"),
        (["20/03/13", "20/03/14"], "date_format=", {"date_format": "%y/%m/%d"}, "2020-03-13"),
        (["13032020"], "date_format=", {"date_format": "%d%m%Y"}, "2020-03-13"),
        (["Mar-20"], "date_format=", {"date_format": "%b-%y"}, "2020-03-31"),
        (["202005"], "date_format=", {"date_format": "%Y%m"}, "2020-05-31"),
        (["202005"], "weeks=", {"weeks": "mmwr"}, "2020-02-01"),
        (["Week 5 2020"], "weeks='iso'", {"weeks": "iso"}, "2020-02-02"),
    ],
)
def test_an_ambiguous_date_names_its_argument(read, times, message, remedy, first):
    with pytest.raises(je.ModelError, match=message):
        read(table(times))
    assert days(read(table(times), **remedy))[0] == first


def test_one_row_settles_the_order_for_all(read):
    assert days(read(table(["12/03/2020", "13/03/2020"]))) == ["2020-03-12", "2020-03-13"]


@pytest.mark.parametrize(
    ("times", "keywords", "message"),
    [
        (["13/03/2020", "03/14/2020"], {}, "line 3.*day_first=False"),
        (["13/03/2020"], {"day_first": False}, "line 2.*day_first=True"),
        (["2020-11-03", "2020-12-03", "13/03/2020", "14/03/2020"], {}, "swapped day and month"),
        (["2014-W53"], {"weeks": "iso"}, "weeks='mmwr'"),
        (["2020-03-01", "2020-03-01"], {}, "Lines 2 and 3 have the same time"),
    ],
)
def test_contradictory_dates_are_refused(read, times, keywords, message):
    with pytest.raises(je.ModelError, match=message):
        read(table(times), **keywords)


def test_week_calendars():
    long_mmwr_years = [year for year in range(1995, 2030) if "mmwr" in week_readings(year, 53)]
    assert long_mmwr_years == [1997, 2003, 2008, 2014, 2020, 2025]
    for ordinal in range(date(1995, 1, 1).toordinal(), date(2030, 1, 1).toordinal(), 7):
        sunday = datetime.fromordinal(ordinal)
        assert week_readings(*sunday.isocalendar()[:2])["iso"] == sunday


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("YEAR,WEEK,n\n2014,53,1\n2015,1,2", ["2015-01-03", "2015-01-10"]),
        ("Jahr,KW,n\n2015,53,1\n2016,1,2", ["2016-01-03", "2016-01-10"]),
        ("MMWR Year,MMWR Week,n\n2020,5,1", ["2020-02-01"]),
        ("week,n\n2020-W05,1", ["2020-02-02"]),
        ("iso_year_week,n\n2020-05,1", ["2020-02-02"]),
        ("year,month,day,n\n2020,Feb,3,1", ["2020-02-03"]),
        ("year,month,n\n2020,1,1\n2020,3,1\n2020,4,1", ["2020-01-31", "2020-02-29", "2020-03-31"]),
    ],
)
def test_weeks_and_months_are_dated_by_their_last_day(read, content, expected):
    assert days(read(content))[:3] == expected


def test_weeks_that_restart_are_not_sorted(read):
    with pytest.raises(je.ModelError, match="start again at line 4"):
        read(table([51, 52, 1, 2], "week"))


def test_daylight_saving_bends_no_span(read):
    midnights = ["2020-03-29T00:00+01:00", "2020-03-30T00:00+02:00"]
    assert read(table(midnights)).time.tolist() == [0, 1]
    hours = ["2020-03-29T01:00+01:00", "2020-03-29T03:00+02:00"]
    assert read(table(hours), unit="hours").time.tolist() == [0, 1]


def march(*numbers):
    return [f"2020-03-{number:02}" for number in numbers]


@pytest.mark.parametrize(
    ("times", "keywords", "time", "n"),
    [
        (march(1, 8, 22, 29), {}, [0, 7, 14, 21, 28], [1, 2, NAN, 3, 4]),
        (march(1, 22, 29), {"unit": "weeks"}, [0, 1, 2, 3, 4], [1, NAN, NAN, 2, 3]),
        (march(1, 8, 22, 29), {"step": "uneven"}, [0, 7, 21, 28], [1, 2, 3, 4]),
        (march(1, 3, 6, 7, 12), {}, [0, 2, 5, 6, 11], [1, 2, 3, 4, 5]),
        (march(1, 3, 6), {"step": 1}, [0, 1, 2, 3, 4, 5], [1, NAN, 2, NAN, NAN, 3]),
        (march(2, 4, 6, 9, 11, 13), {}, [0, 2, 4, 7, 9, 11], [1, 2, 3, 4, 5, 6]),
        (march(1, 8, 15, 30), {}, [0, 7, 14, 22, 29], [1, 2, 3, NAN, 4]),
        (["2020-01-01", "2020-02-01", "2020-04-01"], {}, [0, 31, 60, 91], [1, 2, NAN, 3]),
        (["2020-01", "2020-03"], {"step": 30.4375}, [0, 29, 60], [1, NAN, 2]),
        ([*march(1, 15), "2020-04-05"], {}, [0, 7, 14, 21, 28, 35], [1, NAN, 2, NAN, NAN, 3]),
        (march(8, 15), {"origin": "2020-03-01"}, [7, 14], [1, 2]),
        (march(22, 29), {"origin": date(2020, 3, 1)}, [14, 21, 28], [NAN, 1, 2]),
        ([0.1, 0.2, 0.4, 0.5], {"time": "date"}, [0.1, 0.2, 0.3, 0.4, 0.5], [1, 2, NAN, 3, 4]),
        ([2001, 2002], {"time": "date", "origin": 2000}, [1, 2], [1, 2]),
    ],
)
def test_each_row_of_a_regular_series_covers_one_step(read, times, keywords, time, n):
    data = read(table(times), **keywords)
    assert data.time.dtype == float
    np.testing.assert_array_equal(data.time, time)
    np.testing.assert_array_equal(data.n, n)
    assert ("Added" in " ".join(data.attrs["notes"])) == np.isnan(n).any()


def test_daily_reports_stamped_at_varying_hours_are_regular(read):
    stamps = ["01 18:00", "02 17:00", "03 17:00", "04 18:00", "06 17:00"]
    data = read(table(f"2020-03-{stamp}" for stamp in stamps))
    np.testing.assert_array_equal(data.n, [1, 2, 3, 4, NAN, 5])


def test_numbered_days_stay_as_they_are_with_a_note_on_t0(read):
    data = read(table([30, 31], "day"))
    assert data.to_dict("list") == {"time": [30, 31], "n": [1, 2]}
    assert "t0=29" in data.attrs["notes"][0]
    with pytest.raises(je.ModelError, match="unit="):
        read(table([30, 31], "day"), unit="weeks")


@pytest.mark.parametrize(
    ("times", "keywords", "message"),
    [
        (march(1, 2, 3, 4, 5, 12, 19, 26), {}, "From 2020-03-05.*every 7 steps.*step='uneven'"),
        (march(1, 8, 11), {"step": 7}, "2020-03-11 is no whole number of steps"),
        ([1, 2, 3, 1e9], {"time": "date"}, "limit of 1,000,000 rows"),
    ],
)
def test_gaps_that_cannot_be_filled(read, times, keywords, message):
    with pytest.raises(je.ModelError, match=message):
        read(table(times), **keywords)
