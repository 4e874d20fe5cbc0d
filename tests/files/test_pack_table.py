import gzip
import io
import re
import subprocess
import sys
import tracemalloc
import zipfile
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bmsd.errors import InputError
from bmsd.files.pack_table import PackTable, TableOptions, open_parts
from bmsd.files.tables import chunks

EVE = datetime(2024, 3, 1, 23, 50)
TIME_S = 30.0 * np.arange(40)
UNIX_S = EVE.replace(tzinfo=UTC).timestamp() + TIME_S
MOMENTS = [EVE + timedelta(seconds=t) for t in TIME_S]
VALUES = np.c_[1.25 * np.arange(40) - 20, 3701 + np.arange(40), (3.655 + np.arange(40) / 1e3).round(3)]
HEADINGS = ["current_a", "Cell 1 (mV)", "U2/V"]
HEADER = ",".join(["time_s", *HEADINGS])


def text(header=HEADER, row=lambda *values: [f"{each:g}" for each in values], separator=","):
    rows = (separator.join(map(str, row(t, *values))) for t, values in zip(TIME_S, VALUES.tolist(), strict=True))
    return "\n".join([header.replace(",", separator), *rows]) + "\n"


def timed(heading, spelling):
    """`spelling` is for strftime, or a function of Unix time."""

    def row(t, *values):
        unix_s = int(UNIX_S[0] + t)
        return spelling(unix_s) if callable(spelling) else f"{datetime.fromtimestamp(unix_s, UTC):{spelling}}", *values

    return text(HEADER.replace("time_s", heading), row, ";")


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def frame(**more):
    return pd.DataFrame(dict(zip(HEADINGS, VALUES.T, strict=True)) | more)


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, **options):
        (path := tmp_path / "pack.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        table = PackTable(path, TableOptions(**options))
        blocks = table.blocks([table.headings.index(each) for each in columns or table.headings])
        return table, *map(np.concatenate, zip(*blocks, strict=True))

    return read


@pytest.fixture(params=["whole", "in small chunks"])
def any_chunks(request, monkeypatch):
    """Only the chunks between the first and the last can go the quick way."""
    if request.param != "whole":
        monkeypatch.setattr(chunks, "CHUNK_CHARACTERS", 250)
        monkeypatch.setattr(chunks, "_READ_BYTES", 64)


GERMAN = text(separator=";").replace(".", ",")
ROWS = [["time_s", *HEADINGS], *np.c_[TIME_S, VALUES].tolist()]
WITH_TEXT = HEADER + ",state"
SAME_TABLE = {
    "plain": text(),
    "gzip": gzip.compress(text().encode()),
    "UTF-16, tabs and CRLF": text(separator="\t").replace("\n", "\r\n").encode("utf-16"),
    "old Mac": text().replace("\n", "\r"),
    "doubled line ends": text().replace("\n", "\r\r\n"),
    "decimal commas": "sep=;\n" + GERMAN,
    "quoted decimal commas": text(row=lambda *values: [f'"{each:g}"'.replace(".", ",") for each in values]),
    "thousands commas": text(row=lambda t, i, mv, v: (t, i, f'"{mv:,.0f}"', v)),
    "thousands points": re.sub(r";3(\d{3});", r";3.\1;", GERMAN),
    "thousands spaces": re.sub(r";3(\d{3});", ";3\u00a0\\1;", GERMAN).encode("cp1252"),
    "other minus signs": text(row=lambda t, i, *rest: (t, f"({-i})" if i < -9 else f"{-i}-" if i < 0 else i, *rest)),
    "units in the cells": text(row=lambda t, i, mv, v: (t, f"{i} A", f"{mv}mV", f"{v} V")),
    "spaces": text(separator="   ").replace("Cell 1 (mV)", '"Cell 1 (mV)"'),
    "titles": "Pack 7, bench\nStart time,Cells,Operator\n2024-03-01 10:00,2,Ann\n,,,\n" + text(),
    "headings in a comment": "# logger 2.1\n# " + text(),
    "a row of groups": "When,Pack,Cells,\n" + text(),
    "files joined": ("Pack 7\n" + text()).replace("\n600,", f"\n,,,\n# part 2\nPack 7\n{HEADER}\n600,"),
    "trailing separators": text().replace("\n", ",\n").replace(",\n", "\n", 1),
    "a line break in a heading": text().replace("Cell 1 (mV)", '"Cell 1\n(mV)"'),
    "line breaks in text": text(WITH_TEXT, lambda *values: (*values, '"one,\n""two""\n3"')),
    "stray quotation marks": text(WITH_TEXT, lambda *values: (*values, '"ok' if values[0] % 150 else "ok")),
    "time last": text(",".join([*HEADINGS, "time_s"]), lambda t, *values: (*values, t)),
    "newest first": "\n".join([HEADER, *text().splitlines()[:0:-1]]),
    "a workbook": workbook([["About"], ["Cells", 2]], [["Pack 7"], [], *ROWS]),
    "several sheets": workbook(ROWS[:10], ROWS[:1] + ROWS[10:]),
    "a workbook of text": workbook([line.split(";") for line in GERMAN.splitlines()]),
    "Parquet": frame(time_s=TIME_S, state="ok", nested=[{"a": 1}] * 40).to_parquet(row_group_size=7),
    "Parquet with a range for its index": frame().set_index(pd.RangeIndex(0, 1200, 30, name="time_s")).to_parquet(),
    "Parquet with durations": frame(elapsed=pd.to_timedelta(TIME_S, "s")).to_parquet(),
}


@pytest.mark.usefixtures("any_chunks")
@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_way_of_saving_a_table_gives_the_same_one(read, form):
    table, time_s, values = read(SAME_TABLE[form], HEADINGS)
    np.testing.assert_array_equal(np.c_[time_s, values], np.c_[TIME_S, VALUES])
    assert table.headings[:3] == HEADINGS
    assert table.units[:3] == ["a", "mV", "V"]
    assert (table.notes, table.guesses, table.position) == ([], [], table.size)


def in_zone(unix_s):
    """Summer time begins half way."""
    return datetime.fromtimestamp(unix_s, timezone(timedelta(hours=1 if unix_s < UNIX_S[20] else 2))).isoformat()


DATED = {
    "ISO": timed("timestamp", "%Y-%m-%dT%H:%M:%S.%fZ"),
    "zones": timed("when", in_zone),
    "day first": timed("Datum", "%d/%m/%Y %H:%M:%S"),
    "dots": timed("Zeitstempel", "%d.%m.%y %H:%M:%S,000"),
    "month first": timed("Date", "%m/%d/%Y %I:%M:%S %p"),
    "short year first": timed("Date", "%y-%m-%d %H:%M:%S"),
    "month names": timed("x", "%d-%b-%Y %H:%M:%S"),
    "weekday and year last": timed("x", "%a %b %d %H:%M:%S UTC %Y"),
    "Chinese": timed("数据时间", "%Y年%m月%d日 %H:%M:%S").encode("gbk"),
    "midnight as a date alone": timed("x", "%d.%m.%Y %H:%M:%S").replace(" 00:00:00", ""),
    "time first": timed("x", "%H:%M:%S %d.%m.%Y"),
    "compact": timed("x", "%Y%m%d%H%M%S"),
    "for a file's name": timed("x", "%Y-%m-%d_%H-%M-%S"),
    "date and time apart": timed("Date,Time", "%d.%m.%Y;%H:%M:%S"),
    "six columns": timed("Year,Month,Day,Hour,Minute,Second", "%Y;%m;%d;%H;%M;%S"),
    "beside a date that stands still": timed("built,ts", "2020-01-01 10:00:00;%Y/%m/%d %H:%M:%S"),
    "beside a time to full": timed("Time to full (s),x", lambda unix_s: f"{2e9 - unix_s};{in_zone(unix_s)}"),
    **{f"Unix time by {scale}": timed("x", lambda s, scale=scale: s * scale) for scale in (1, 10**3, 10**6, 10**9)},
    "a spreadsheet's days": timed("Time", lambda unix_s: f"{unix_s / 86400 + 25569:.10f}"),
    "a workbook's dates": workbook([["Time", *HEADINGS], *([t, *v] for t, v in zip(MOMENTS, VALUES, strict=True))]),
    "a workbook's dates and times": workbook(
        [["Date", "Time", *HEADINGS], *([t.date(), t.time(), *v] for t, v in zip(MOMENTS, VALUES, strict=True))]
    ),
    "a pandas index": frame().set_index(pd.DatetimeIndex(MOMENTS, tz="UTC").tz_convert("Asia/Tokyo")).to_parquet(),
    "a pandas index in CSV": frame().set_index(pd.DatetimeIndex(MOMENTS)).to_csv(),
}


@pytest.mark.usefixtures("any_chunks")
@pytest.mark.parametrize("form", DATED)
def test_every_spelling_of_a_date_gives_unix_time(read, form):
    table, time_s, values = read(DATED[form], HEADINGS)
    np.testing.assert_array_equal(np.c_[time_s, values], np.c_[UNIX_S, VALUES])
    assert table.settled[1:] == (None, None, None)  # another program would spell them otherwise
    assert read(DATED[form], HEADINGS, **table.settled._asdict())[1][-1] == UNIX_S[-1]


def since(scale):
    return lambda unix_s: (unix_s - int(UNIX_S[0])) * scale


@pytest.mark.usefixtures("any_chunks")
@pytest.mark.parametrize(
    ("content", "guessed"),
    [
        (timed("Zeit [min]", since(1 / 60)), None),
        (timed("timeMs", since(1000)), None),
        (timed("t (µs)", since(10**6)), None),
        (timed("Время", since(1)).encode("cp1251"), "s"),
        (timed("Time", since(1000)), "ms"),
        (timed("Time", lambda unix_s: 45000 + since(1)(unix_s)), "s"),
        (timed("Time", since(1 / 3600)).replace("\n", "\n[h];[A];[mV];[V]\n", 1), None),
        (timed("Uhrzeit", "%H:%M:%S"), None),
        (timed("Time", "%M:%S.0"), None),
        (timed("Time (mm:ss)", "%M:%S"), None),
        (timed("Duration", lambda unix_s: timedelta(seconds=85800 + since(1)(unix_s))), None),
        ("\n".join((lines := timed("Time", "%I:%M:%S %p").splitlines())[:1] + lines[:0:-1]), None),
    ],
    ids=range(12),
)
def test_counts_and_clocks_give_seconds_and_a_guessed_unit_is_said(read, content, guessed):
    table, time_s, _ = read(content)
    assert time_s - time_s[0] == pytest.approx(TIME_S)
    assert table.settled.time_unit == guessed
    assert ["`time_unit`" in guess for guess in table.guesses] == [True] * bool(guessed)


@pytest.mark.parametrize(
    ("content", "key", "setting", "second_row"),
    [
        ("time_s;v1\n0;3,701\n1;3,702\n", "decimal_mark", "comma", [1, 3.702]),
        ("time_s;v1\n0;3,701\n1;3,702\n", "decimal_mark", "point", [1, 3702]),
        ("time,v1\n01/02/1970 0:00,3\n04/06/1970 0:00,4\n", "date_order", "month_first", [95 * 86400, 4]),
        ("time,v1\n10:05,3\n10:06,4\n", "time_unit", "min", [36360, 4]),
        ("time,v1\n10:05,3\n10:06,4\n", "time_unit", "s", [606, 4]),
        ("time,v1\n0,3\n0.001,4\n", "time_unit", "h", [3.6, 4]),
        ("Klok (s/10),v1\n0,3\n2,4\n", "time", "KLOK", [2, 4]),
    ],
)
def test_ambiguity_names_the_key_that_settles_it(read, content, key, setting, second_row):
    with pytest.raises(InputError, match=rf"`{key} = .*\[table\]|\[table\].*`{key} = "):
        read(content)
    _, time_s, values = read(content, **{key: setting})
    assert [time_s[1], values[1, 0]] == pytest.approx(second_row)


def test_what_the_first_rows_leave_open_is_settled_by_later_ones(read):
    rows = [f"02/{day}/2024 10:00:{row / 100:05.2f};0;3,701" for day in (12, 13) for row in range(2500)]
    table, time_s, values = read("\n".join(["time;i;v1", *rows, "02/13/2024 11:00:00;1,5;3,702"]))
    assert (time_s[0], values[0, 1]) == (datetime(2024, 2, 12, 10, tzinfo=UTC).timestamp(), 3.701)
    assert table.guesses == []


@pytest.mark.parametrize(("days", "guesses"), [((11, 12, 13), 0), ((3, 4, 5), 1)])
def test_a_file_for_each_day_is_read_in_the_order_that_all_show(tmp_path, days, guesses):
    paths = [tmp_path / f"{day}.csv" for day in days]
    for path, day in zip(paths, days, strict=True):
        path.write_text(f"time,v1\n02/{day:02}/2024 10:00:00,3\n02/{day:02}/2024 10:00:07,4\n")
    tables = open_parts(paths)
    assert np.diff([next(table.blocks([]))[0][0] for table in tables]).tolist() == [86400, 86400]
    assert len(tables[0].guesses) == guesses


def test_a_single_day_may_be_either_way_round_and_says_so(read):
    table, time_s, _ = read("time,v1\n01/02/2024 10:00:00,3\n01/02/2024 10:00:07,4\n")
    assert np.ptp(time_s) == 7
    assert "`01/02/2024` is read with the day first. `date_order`" in table.guesses[0]


@pytest.mark.usefixtures("any_chunks")
@pytest.mark.parametrize("line", [2, 22, 41])
@pytest.mark.parametrize(
    "row",
    [
        "#####,1,3701,3.7",
        "1e99,1,3701,3.7",
        ",1,3701,3.7",
        "6o0,1,3701,3.7",
        "600,1,37",
        "600,1,3701,3,7",
        "Total,1,2,3",
        "reset",
    ],
)
def test_a_bad_row_is_counted_and_named(read, line, row):
    lines = text().splitlines()
    lines[line - 1] = row
    table, time_s, values = read("\n".join(lines))
    np.testing.assert_array_equal(np.c_[time_s, values], np.delete(np.c_[TIME_S, VALUES], line - 2, axis=0))
    assert (table.rows_skipped, table.values_skipped) == (1, 0)
    assert f"pack.csv, line {line}: " in table.notes[0]


def test_a_file_that_ends_inside_a_number_loses_that_row(read):
    assert read(text()[:-1])[0].notes == []
    table, time_s, _ = read(text()[:-5])
    assert time_s[-1] == TIME_S[-2]
    assert "line 41: the file ends at `3`" in table.notes[0]


@pytest.mark.usefixtures("any_chunks")
def test_columns_that_a_logger_added_without_headings_are_numbered(read):
    table, _, values = read(text(row=lambda *values: (*values, 7, "x")), [*HEADINGS, "column 5"])
    np.testing.assert_array_equal(values, np.c_[VALUES, [7] * 40])
    assert "2 more values than headings" in table.guesses[0]


def test_totals_are_no_row_even_with_a_sum_of_times(read):
    table, time_s, _ = read(text("state," + HEADER, lambda *values: ("ok", *values)) + "Total,23400,1,2,3\n")
    assert (time_s[-1], table.rows_skipped) == (TIME_S[-1], 1)


@pytest.mark.usefixtures("any_chunks")
def test_text_is_no_value_and_is_counted_only_in_the_columns_asked_for(read):
    content = text(HEADER + ",vin,relay", lambda *values: (*values, "WVW123", "TRUE" if values[0] else "false"))
    content = content.replace("3721.0", "ERR").replace("3722.0", "inf").replace("3723.0", "").replace("3724.0", "n/a")
    table, _, values = read(content, ["relay", "Cell 1 (mV)"])
    assert values[:, 0].tolist() == [0] + [1] * 39
    assert np.flatnonzero(np.isnan(values[:, 1])).tolist() == [20, 21, 22, 23]
    assert "line 22: `ERR` under `Cell 1 (mV)` is not a number. 2 such values" in table.notes[0]
    assert np.isnan(next(table.blocks([3]))[1]).all()
    assert "`WVW123`" in table.notes[0]


CELLS = [[3.71, 3.72, 3.73], [3.61, 3.62], [3.51, 3.52, 3.53]]


@pytest.mark.parametrize(
    "content",
    [
        "time_s,cells\n" + "".join(f"{t},1:{'_'.join(map(str, cells))}\n" for t, cells in enumerate(CELLS)),
        pd.DataFrame({"time_s": [0, 1, 2], "cells": CELLS}).to_csv(index=False),
        pd.DataFrame({"time_s": [0, 1, 2], "cells": CELLS}).to_parquet(),
    ],
    ids=["GB/T 32960", "brackets", "Parquet"],
)
def test_a_list_in_one_field_becomes_columns_unless_its_length_is_wrong(read, content):
    table, _, values = read(content)
    assert (table.headings, table.values_skipped) == (["cells1", "cells2", "cells3"], 3)
    np.testing.assert_array_equal(values, [CELLS[0], [np.nan] * 3, CELLS[2]])


def test_headings_that_recur_are_told_apart_by_the_row_above_or_by_number(read):
    rows = "0,1,2,3,4\n1,1,2,3,4\n"
    assert read(",M1,,M2,\ntime_s,c1,c2,c1,c2\n" + rows)[0].headings == ["M1 c1", "M1 c2", "M2 c1", "M2 c2"]
    table = read("time_s,v_min,v_min,7,T1 [°C]\n" + rows)[0]
    assert (table.headings, table.units) == (["v_min", "v_min #2", "7", "T1 [°C]"], ["", "", "", "°C"])


def test_a_cut_archive_gives_its_whole_rows_and_says_so(read):
    table, time_s, values = read(gzip.compress(text().encode())[:-60])
    assert 10 < len(time_s) < 40
    np.testing.assert_array_equal(values, VALUES[: len(time_s)])
    assert "cut off" in table.notes[-1]


def archive(name, pieces):
    with zipfile.ZipFile(saved := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr(name, pieces)
    return saved.getvalue()


FAR_CELL = '<table:table><table:table-row table:number-rows-repeated="1000000"><table:table-cell table:number-columns-repeated="1000" office:value="1"/>'  # noqa: E501
SMALL_ARCHIVE = archive("xl/sharedStrings.xml", "x" * 4321)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no row of headings with rows of numbers"),
        (text("")[1:], "no row of headings"),
        (text(HEADER.replace("time_s", "soc")), "no time among the headings soc, current_a"),
        (text().replace(".", ","), r"line 2: 5 values under 4 headings.*semicolons"),
        (text() + text("time_s,U2/V,Cell 1 (mV),current_a"), "line 42: the columns change"),
        (b"PAR1 and no more", "not a readable Parquet file"),
        (frame(time_s=0)[:0].to_parquet(), "has no rows"),
        ("time_s" + ",v" * 5000 + "\n0" + ",1" * 5000, "5,001 columns"),
        (text() + "9" * 1_100_000, "line 42: longer than 1,000,000 characters"),
        (archive("xl/worksheets/sheet1.xml", '<c r="XFD1048576"><v>1</v></c>'), "more than 20,000,000 cells"),
        (archive("content.xml", FAR_CELL), "more than 20,000,000 cells"),
        (SMALL_ARCHIVE.replace((4321).to_bytes(4, "little"), (2**30).to_bytes(4, "little")), "more than 512 MB"),
    ],
    ids=range(13),
)
def test_a_bad_file_gets_its_place_and_cause(read, content, message):
    with pytest.raises(InputError, match=rf"pack\.csv.*{message}"):
        read(content)


@pytest.mark.parametrize("step", [1, -1], ids=["oldest first", "newest first"])
def test_memory_is_flat_at_ten_times_the_length(tmp_path, monkeypatch, step):
    monkeypatch.setattr(chunks, "CHUNK_CHARACTERS", 2**16)
    peaks = []
    for rows in (3000, 30_000):
        lines = (f"{row}" + ",3.701" * 10 for row in range(rows)[::step])
        (path := tmp_path / "long.csv").write_text("\n".join(["time_s" + ",v" * 10, *lines]))
        table = PackTable(path)
        tracemalloc.start()
        assert sum(len(time_s) for time_s, _ in table.blocks(range(10))) == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.slow
def test_real_telemetry_reads_as_pandas_reads_it(data):
    table = PackTable(path := data / "packs/road_cars/car2.csv.gz")
    blocks = [np.c_[time_s, values] for time_s, values in table.blocks(range(len(table.headings)))]
    np.testing.assert_allclose(np.concatenate(blocks), pd.read_csv(path).to_numpy(float), rtol=1e-14)


def test_pyarrow_is_loaded_only_to_read_a_table():
    code = "import sys, bmsd.files.pack_table; sys.exit('pyarrow' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_row_of_devices_above_the_headings_is_not_taken_for_them(read):
    rows = timed("Europe/Berlin (+01:00)", "%Y-%m-%d %H:%M:%S")
    table, time_s, values = read(f"timestamp;Monitor [512];Monitor [512];Monitor [512]\n{rows}")
    assert (table.headings, table.notes) == (HEADINGS, [])
    assert (time_s.tolist(), values.tolist()) == (UNIX_S.tolist(), VALUES.tolist())


def test_a_dashboards_change_of_prefix_within_a_column_is_followed(read):
    def row(t, current_a, *cells):
        return t, f"{1e3 * current_a:g} mA" if abs(current_a) < 5 else f"{current_a} A", *cells

    table, _, values = read(text(HEADER.replace("current_a", "current"), row))
    assert (table.units[0], table.notes) == ("A", [])
    assert values == pytest.approx(VALUES)


def test_a_direction_in_words_is_a_flag(read):
    _, _, values = read("time_s,current_a,State\n0,5,Charging\n1,0,Idle\n2,7,DISCHARGE\n", ["State"])
    assert values[:, 0].tolist() == [1, 0, 0]


def test_dates_that_have_lost_their_time_of_day_are_named_as_the_cause(read):
    with pytest.raises(InputError, match="line 1: `Time` has dates, as `2024-03-01`, but no time of day"):
        read(timed("Time", "%Y-%m-%d"))
