import io
import zipfile
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import jaxepi as je

ROWS = [
    ["Weekly report"],
    [],
    [None, "Date", "Cases", "Rate"],
    [None, datetime(2020, 3, 1), 850, 1.234],
    [None, datetime(2020, 3, 8), "#N/A", 2],
    [None, datetime(2020, 3, 15), 1500, 0.5],
    [None, "Total", 2350],
]


def workbook(epoch=None, **sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.epoch = epoch or book.epoch
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def assert_is_the_report(data):
    assert list(data) == ["time", "date", "Cases", "Rate"]
    assert data.date[0] == datetime(2020, 3, 1)
    expected = [[0, 850, 1.234], [7, np.nan, 2], [14, 1500, 0.5]]
    np.testing.assert_array_equal(data.drop(columns="date"), expected)


@pytest.mark.parametrize("epoch", [None, CALENDAR_MAC_1904])
def test_the_table_is_found_among_notes(read, epoch):
    data = read(workbook(epoch, about=[["Updated", datetime(2020, 4, 1)]], report=ROWS))
    assert_is_the_report(data)
    assert "Of 3 sheets, only 'report' was read." in data.attrs["notes"]


def test_the_old_format():
    # report.xls holds ROWS, written with xlwt.
    assert_is_the_report(je.read_data(Path(__file__).with_name("report.xls")))


def test_two_tables_need_a_choice(read):
    content = workbook(North=[["day", "n"], [1, 5]], South=ROWS)
    with pytest.raises(je.ModelError, match=r"\['North', 'South'\].*sheet="):
        read(content)
    assert_is_the_report(read(content, sheet="south"))
    assert_is_the_report(read(content, sheet=3))
    with pytest.raises(je.ModelError, match="Did you mean 'South'"):
        read(content, sheet="Suoth")


def test_a_stored_number_says_nothing_of_the_marks_in_text(read):
    content = workbook(data=[["day", "n"], [1, 0.5], [2, "1.500"]])
    with pytest.raises(je.ModelError, match="decimal="):
        read(content)
    assert read(content, decimal=",").n.tolist() == [0.5, 1500]


def test_a_formula_that_was_never_calculated_is_not_read_as_missing(read):
    with pytest.raises(je.ModelError, match=r"'=B2\+1' on line 3"):
        read(workbook(data=[["day", "n"], [1, 5], [2, "=B2+1"]]))


def test_a_workbook_that_unpacks_past_the_limit(read):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("sheet.xml", bytes(50_000_001))
    with pytest.raises(je.ModelError, match="limit of 50 MB"):
        read(file.getvalue())
