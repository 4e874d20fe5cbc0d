import gzip

import numpy as np
import pytest

from bmsd.errors import InputError
from bmsd.files.speed_trace import read_trace

TIME_S, SPEED_KMH = [0, 30, 60, 90, 150], [0, 18.9, 36, 54.45, 0]


def text(header="time_s,speed_kmh", row=lambda t, v: f"{t},{v}", footer=""):
    return "\n".join([header, *map(row, TIME_S, SPEED_KMH), footer]).lstrip("\n")


SAME_TRACE = {
    "plain": text(),
    "windows": text().replace("\n", "\r\n").encode("utf-16"),
    "gzipped": gzip.compress(text().encode()),
    "german": text("Zeit [s];Geschwindigkeit [km/h]", lambda t, v: f"{t};{v:.3f}".replace(".", ",")),
    "quoted commas": text('"Time","Speed (kph)"', lambda t, v: f'"{t}","{v}"'.replace(".", ",")),
    "mixed marks": text("t;v km/h", lambda t, v: f"{t}.0;" + str(v).replace(".", ",")),
    "camel case": text("cycSecs,cycMps,cycGrade", lambda t, v: f"{t},{v / 3.6},0"),
    "tabs below a title": text(
        "UDDS.TXT\tA schedule\nTest Time, secs\tTarget Speed, mph", lambda t, v: f"{t}\t{v / 1.609344}"
    ),
    "a title that reads like headings": text("Time, speed and so on\ntime_s,speed_kmh"),
    "such a title with another separator": text("Time; speed in mph\ntime_s,speed_kmh"),
    "a row of units": text("Time,Speed\nmin,km/h", lambda t, v: f"{t / 60},{v}"),
    "spaces": text("time   speed_kmh", lambda t, v: f"  {t}   {v}"),
    "headings in a comment": text("# time_s,speed_kmh"),
    "other columns first": text("motor speed rpm,speed_kmh,time_ms", lambda t, v: f"9,{v},{1000 * t + 5000}"),
    "only a unit": text("seconds,km/h"),
    "minutes and seconds": text("time,speed_kmh", lambda t, v: f"{t // 60}:{t % 60:02},{v}"),
    "seconds since midnight": text("Time of day,speed_kmh", lambda t, v: f"{t + 36000},{v}"),
    "hours too": text("time (h:m:s),speed_kmh", lambda t, v: f"7:{t // 60:02}:{t % 60:02},{v}"),
    "dates": text("timestamp,speed_kmh", lambda t, v: f"2024-03-01T10:{t // 60:02}:{t % 60:02}Z,{v}"),
    "thousands": text("time_ms;speed_kmh", lambda t, v: f"{1000 * t:,};{v}"),
    "month names": text("date;speed_kmh", lambda t, v: f"Mar 1, 2024 10:{t // 60:02}:{t % 60:02};{v}"),
    "newest first": "\n".join(["time_s,speed_kmh", *text().splitlines()[:0:-1]]),
    "totals": text(footer="\nAverage,21.9\n5 rows"),
    "repeats, gaps and remarks": text(row=lambda t, v: f"{t},{v}\n{t},99\n{t + 1},\n# lap\n"),
}


def read(tmp_path, content, unit=None):
    (path := tmp_path / "trace.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_trace(path, unit)


@pytest.mark.parametrize("form", SAME_TRACE)
def test_every_way_of_saving_a_trace_gives_the_same_one(tmp_path, form):
    np.testing.assert_allclose(read(tmp_path, SAME_TRACE[form]).rows, np.c_[TIME_S, np.divide(SPEED_KMH, 3.6)])


@pytest.mark.parametrize(
    "content",
    [
        text(""),
        text("a,b"),
        text("", lambda t, v: f"{t} {v}".replace(".", ",")),
        text("# t v", lambda t, v: f"{t} {v}"),
    ],
)
def test_two_bare_columns_need_only_their_unit(tmp_path, content):
    with pytest.raises(InputError, match="`speed_unit`"):
        read(tmp_path, content)
    np.testing.assert_allclose(read(tmp_path, content, "km/h").rows, np.c_[TIME_S, np.divide(SPEED_KMH, 3.6)])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().replace("60,", "20,"), "line 4: time goes back, to 20"),
        (text(row=lambda t, v: f"{t},{-1 - v}"), "line 2: `-1` under `speed_kmh` is no speed"),
        (text().replace(".", ","), "line 3: 3 values under 2 headings"),
        (text("time_s,torque,gear", lambda t, v: f"{t},{v},1"), "line 1: no speed among the headings"),
        ("time_s,speed_kmh\n0,0\n", "at least two rows"),
        ("time_s,speed_kmh\n0,\n", "line 2: no value under `speed_kmh`"),
    ],
)
def test_a_bad_trace_gets_its_place_and_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("header", ["time_s,speed_kmh", ""])
@pytest.mark.parametrize("row", ["O,O", "O,0", "0,fast", "0,-36", ",0", "0,", "#VALUE!,0"])
def test_a_bad_first_row_is_left_out_and_named(tmp_path, header, row):
    trace = read(tmp_path, text(header).replace("0,0", row, 1), "km/h")
    np.testing.assert_allclose(trace.rows, np.c_[np.subtract(TIME_S, 30), np.divide(SPEED_KMH, 3.6)][1:])
    (note,) = trace.notes
    assert f"line {2 if header else 1}: " in note


def test_a_guess_at_the_order_of_day_and_month_is_told_where_it_could_matter(tmp_path):
    def read(*stamps):
        (path := tmp_path / "trace.csv").write_text("time,speed_kmh\n" + "".join(f"{each},0\n" for each in stamps))
        return read_trace(path)

    assert read("03/01/2024 23:59:00", "03/01/2024 23:59:30").notes == ()
    trace = read("03/01/2024 23:59:30", "03/02/2024 00:00:30")
    assert trace.rows[:, 0].tolist() == [0, 60]
    assert "`03/01/2024` under `time` is read with the month first" in trace.notes[0]
    with pytest.raises(InputError, match="the day or the month may come first"):
        read("01/02/2024 10:00:00", "03/04/2024 10:00:00")
