import subprocess
import sys
import zipfile
from datetime import date, datetime, time, timedelta

import openpyxl
import pytest
from openpyxl.styles import Font

from jaxsz.corpora.registry import open_corpus
from jaxsz.errors import InputError
from tests.corpus_files import edf, says, spans, write

HEADER = ["file", "onset", "offset"]


@pytest.fixture
def root(tmp_path):
    edf(tmp_path / "a.edf", 2000, datetime(2020, 3, 4, 10))
    edf(tmp_path / "007.edf", 2000)
    return tmp_path


def book(root, change=None, **sheets):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if change:
        change(workbook.worksheets[0])
    workbook.save(root / "ward.xlsx")
    return root / "ward.xlsx"


def times(root, **options):
    return {r.name: [span[:2] for span in spans(r)] for r in open_corpus(root, **options)}


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (HEADER, [200, 240.5]),
        (HEADER, ["200", "240,5"]),
        (HEADER, [time(0, 3, 20), time(0, 4, 0, 500000)]),
        (HEADER, [timedelta(seconds=200), timedelta(seconds=240.5)]),
        (HEADER, [datetime(2020, 3, 4, 10, 3, 20), datetime(2020, 3, 4, 10, 4, 0, 500000)]),
        (["file", "onset_clock", "duration"], [time(10, 3, 20), timedelta(seconds=40.5)]),
        (["file", "Date", "Start", "Duration"], [date(2020, 3, 4), time(10, 3, 20), 40.5]),
        ([*HEADER, "is_seizure"], [200, 240.5, True]),
    ],
)
def test_excels_own_values(root, header, row):
    book(root, Sheet=[["Ward 3"], [], header, ["a", *row]])
    write(root / "~$ward.xlsx", "the lock of an open workbook")
    assert times(root) == {"a.edf": [(200, 240.5)]}


def test_a_stored_number_has_one_reading_and_keeps_its_zeros(root):
    def pad(sheet):
        sheet["A2"].number_format = "000"

    book(root, pad, Sheet=[HEADER, [7, 1.125, 3.375]])
    assert times(root) == {"007.edf": [(1.125, 3.375)]}
    book(root, Sheet=[HEADER, ["a", 1.5, "1,070"]])
    with pytest.raises(InputError, match=r"sheet 'Sheet', row 2: '1,070' could be"):
        times(root)


def test_minutes_and_seconds_that_excel_took_for_hours_and_minutes(root):
    def typed(sheet):
        sheet["B2"].number_format = sheet["C2"].number_format = "h:mm"

    book(root, typed, Sheet=[HEADER, ["a", time(3, 20), time(4, 0)]])
    with pytest.raises(InputError, match="onset=onset:mm:ss"):
        times(root)
    assert times(root, columns="onset=onset:mm:ss,offset=offset:mm:ss") == {"a.edf": [(200, 240)]}


def test_merged_headings_and_cells(root):
    def merge(sheet):
        for cells in ("A1:E1", "A2:A3", "B2:C2", "D2:E2", "A4:A5"):
            sheet.merge_cells(cells)

    header = [["File", "Seizure 1", None, "Seizure 2"], [None, "Start", "End", "Start", "End"]]
    book(root, merge, Sheet=[["Ward 3"], *header, ["a", 1, 2, 5, 6], [None, 8, 9]])
    assert times(root) == {"a.edf": [(1, 2), (5, 6), (8, 9)]}


def test_a_heading_merged_over_two_columns_of_remarks(root):
    book(root, lambda sheet: sheet.merge_cells("D1:E1"), Sheet=[[*HEADER, "Notes"], ["a", 1, 2]])
    assert times(root) == {"a.edf": [(1, 2)]}


def test_a_formula_is_read_by_its_stored_result(root):
    path = book(root, Sheet=[HEADER, ["a", 200, "=B2+40"]])
    with pytest.raises(InputError, match="row 2: a formula has no stored result"):
        times(root)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data.replace(b"</f>", b"</f><v>240</v>"))
    assert times(root) == {"a.edf": [(200, 240)]}


def test_several_sheets(root):
    first, second = [HEADER, ["a", 1, 2]], [HEADER, ["007", 3, 4]]
    book(root, Info=[["Made on ward 3"]], Ann=first, Bob=second)
    assert times(root) == {"a.edf": [(1, 2)], "007.edf": [(3, 4)]}
    assert says(open_corpus(root).warnings, "the sheet 'Info' was not read")

    book(root, Seizures=first, Artifacts=second)
    with pytest.raises(InputError, match=r"may not list seizures.*sheet=Seizures"):
        times(root)
    book(root, One=first, Two=[HEADER, ["a", 5, 6]])
    with pytest.raises(InputError, match="also on the sheet 'One'"):
        times(root)
    assert times(root, columns="sheet=two") == {"a.edf": [(5, 6)]}


def test_a_row_that_is_struck_through_is_refused(root):
    def strike(sheet):
        sheet["B2"].font = Font(strike=True)

    book(root, strike, Sheet=[HEADER, ["a", 1, 2]])
    with pytest.raises(InputError, match="row 2 is struck through"):
        times(root)


@pytest.mark.parametrize(
    ("name", "message"), [("ward.xls", r"Save it as \.xlsx"), ("ward.xlsx", "is damaged")]
)
def test_a_workbook_that_cannot_be_read_gets_a_remedy(root, name, message):
    write(root / name, b"\xd0\xcf\x11\xe0")
    with pytest.raises(InputError, match=message):
        times(root)


def test_without_the_library_the_install_command_is_named(root, monkeypatch):
    book(root, Sheet=[HEADER, ["a", 1, 2]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match="pip install openpyxl"):
        times(root)


@pytest.mark.skipif(sys.platform != "linux", reason="It caps the memory as Linux does.")
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('ref="F1:G1"', 'ref="F1:XFD1048576"', "more than 100,000 cells"),
        ('ref="F1:G1"', 'ref="F:XFD"', "more than 100,000 cells"),
        (
            "</mergeCells>",
            '</mergeCells><hyperlinks><hyperlink ref="H1:XFD9999"/></hyperlinks>',
            "links",
        ),
        ('r="C2"', 'r="XFD1048576"', "more than 1,000,000 cells"),
    ],
)
def test_a_small_workbook_with_a_vast_range_is_refused_in_little_memory(root, old, new, message):
    path = book(root, lambda sheet: sheet.merge_cells("F1:G1"), Sheet=[HEADER, ["a", 1, 2]])
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data.replace(old.encode(), new.encode()))
    code = (
        "import resource, sys; from jaxsz import describe; import jaxsz.corpora.summary, openpyxl\n"
        "used = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()\n"
        "resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)\n"
        "sys.exit(describe.main(sys.argv[1:]))"
    )
    done = subprocess.run([sys.executable, "-c", code, root], capture_output=True, text=True)
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr
