"""The spellings of one date. A spelling that has several meanings gives them all."""

import calendar
import re
from datetime import datetime, timedelta, timezone

from jaxepi._data.cells import plain

DAY_FIRST, MONTH_FIRST, YEAR_FIRST = "day first", "month first", "year first"
ISO, MMWR = "iso", "mmwr"
# The key of a reading that no convention changes.
CERTAIN = "certain"

Readings = dict[str, datetime]

_MONTH_NAMES = """
january february march april may june july august september october november december
januar februar märz april mai juni juli august september oktober november dezember
januar februar marts april maj juni juli august september oktober november december
januari februari maart april mei juni juli augustus september oktober november december
janvier février mars avril mai juin juillet août septembre octobre novembre décembre
enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre
gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre
janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro
"""
_MONTHS = {
    name[:length]: index % 12 + 1
    for index, name in enumerate(_MONTH_NAMES.split())
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # juin or juillet
}
_CLOCK = re.compile(
    r"(?:t|,? +)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? *(am|pm)? *"
    r"(?:z|utc|gmt)?(?:([+-])(\d\d):?(\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_WEEK_WORD = r"(?:w|wk|week|kw|ew)"
_YEAR_WEEK = re.compile(rf"(?P<year>\d{{4}})[-_/ ]?{_WEEK_WORD}[- ]?(?P<week>\d\d?)")
_WEEK_YEAR = re.compile(rf"{_WEEK_WORD} ?(?P<week>\d\d?)[-/, ]+(?P<year>\d{{4}})")
_ISO_WEEK_DAY = re.compile(r"(\d{4})-?w(\d\d)-?([1-7])")
_YEAR_MONTH_DAY = re.compile(r"(\d{4})(?:[-/.年년] ?)(\d\d?)(?:[-/.月월] ?)(\d\d?)[.日일]?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?")
_YEAR_MONTH = re.compile(r"(?P<year>\d{4})(?:[-/年]|-?m)(?P<month>\d\d?)月?")
_MONTH_YEAR = re.compile(r"(?P<month>\d\d?)[-/](?P<year>\d{4})")
_FIRST_YEAR, _LAST_YEAR = 1000, 2999


def date_readings(cell: str, date_format: str | None = None) -> Readings:
    """The cell's date under each convention that it allows. Empty if it is no date.

    A week or a month is dated by its last day, since that is when its count is complete.
    """
    try:
        if date_format is not None:
            moment = datetime.strptime(cell, date_format)
            if re.search("%[mbB]", date_format) and "%d" not in date_format:
                return calendar_reading(moment.year, moment.month)
            return {CERTAIN: moment}
        text = plain(cell).casefold()
        if not 6 <= len(text) <= 60:
            return {}
        clock = _CLOCK.search(text)
        if clock is None:
            return _day_readings(text)
        days = _day_readings(text[: clock.start()])
        return {convention: _at_clock_time(day, clock) for convention, day in days.items()}
    except ValueError:
        return {}


def week_readings(year: int, week: int) -> Readings:
    """The last day of a numbered week, in each calendar that has such a week."""
    if not _FIRST_YEAR <= year <= _LAST_YEAR or not 1 <= week <= 53:
        return {}
    readings = {}
    for name, first_weekday in ((ISO, calendar.MONDAY), (MMWR, calendar.SUNDAY)):
        # In both, week 1 holds 4 January, and a week belongs to the year of its fourth day.
        anchor = datetime(year, 1, 4)
        start = anchor + timedelta(7 * (week - 1) - (anchor.weekday() - first_weekday) % 7)
        if (start + timedelta(3)).year == year:
            readings[name] = start + timedelta(6)
    return readings


def calendar_reading(year: int, month: int, day: int | None = None) -> Readings:
    """A day, or the last day of a month."""
    if not _FIRST_YEAR <= year <= _LAST_YEAR or not 1 <= month <= 12:
        return {}
    last = calendar.monthrange(year, month)[1]
    day = last if day is None else day
    return {CERTAIN: datetime(year, month, day)} if 1 <= day <= last else {}


def month_number(name: str) -> int | None:
    """The number of a month whose name, or its beginning, this is."""
    return _MONTHS.get(name.casefold().rstrip("."))


def _day_readings(text: str) -> Readings:
    text = _WEEKDAY.sub("", text)
    if match := _YEAR_MONTH_DAY.fullmatch(text):
        return calendar_reading(*map(int, match.groups()))
    if match := _YEAR_LAST.fullmatch(text):
        first, _, second, last = match.groups()
        orders = {DAY_FIRST: (last, second, first), MONTH_FIRST: (last, first, second)}
        if len(first) == len(last) == 2:
            orders[YEAR_FIRST] = (first, second, last)
        return {
            order: reading[CERTAIN]
            for order, (year, month, day) in orders.items()
            if (reading := calendar_reading(_full_year(year), int(month), int(day)))
        }
    if match := _ISO_WEEK_DAY.fullmatch(text):
        return {CERTAIN: datetime.fromisocalendar(*map(int, match.groups()))}
    if match := _YEAR_WEEK.fullmatch(text) or _WEEK_YEAR.fullmatch(text):
        return week_readings(int(match["year"]), int(match["week"]))
    if match := _YEAR_MONTH.fullmatch(text) or _MONTH_YEAR.fullmatch(text):
        return calendar_reading(int(match["year"]), int(match["month"]))
    return _with_month_name(text)


def _with_month_name(text: str) -> Readings:
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th|er)\b| (?:of|de)(?= )", "", text)
    words, numbers = re.findall(r"[^\W\d_]+", text), re.findall(r"\d+", text)
    month = month_number(words[0]) if len(words) == 1 else None
    if month is None or re.search(r"[^\w ,./-]", text):
        return {}
    match [len(number) for number in numbers]:
        case [4]:
            return calendar_reading(int(numbers[0]), month)
        case [4, 1 | 2]:
            return calendar_reading(int(numbers[0]), month, int(numbers[1]))
        case [1 | 2, 2 | 4]:
            return calendar_reading(_full_year(numbers[1]), month, int(numbers[0]))
    return {}


def _full_year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) == 4 else year + (1900 if year >= 69 else 2000)


def _at_clock_time(day: datetime, clock: re.Match[str]) -> datetime:
    hour, minute, second, half, sign, zone_hours, zone_minutes = clock.groups()
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    moment = day.replace(hour=hours, minute=int(minute))
    moment += timedelta(seconds=float((second or "0").replace(",", ".")))
    if sign is None:
        return moment
    offset = timedelta(hours=int(zone_hours), minutes=int(zone_minutes or 0))
    return moment.replace(tzinfo=timezone(offset if sign == "+" else -offset))
