import gzip

import can
import numpy as np
import pytest

from bmsd.config.buses import Bus
from bmsd.errors import InputError
from bmsd.logs.writer import candump_lines
from bmsd.records.frames import ERROR
from tests.logs.capture import plain, read, saved

CLEAN = "".join(f"({100 + n / 100:.6f}) can0 {n % 7 + 1:03X}#{n:016X}\n" for n in range(400))


@pytest.mark.parametrize(
    "variant",
    [
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r"),
        CLEAN.lower().rstrip(),
        CLEAN.replace(" ", "\t").replace("\n", " R\n\n"),
        CLEAN.replace(".", ","),
        gzip.compress(CLEAN.encode()),
    ],
    ids=range(7),
)
def test_a_log_as_people_save_it_reads_as_the_clean_one(tmp_path, variant):
    frames, log = read(saved(tmp_path, variant))
    assert candump_lines(frames, ["can0"], log.first_s) == CLEAN
    assert not log.notes


@pytest.mark.parametrize("suffix", [".asc", ".blf", ".trc", ".log", ".mf4"])
def test_what_python_can_writes_is_recognised_by_content(tmp_path, suffix):
    expected, _ = read(saved(tmp_path, CLEAN))
    with can.Logger(tmp_path / f"written{suffix}") as writer:
        for time_s, can_id, data in plain(expected):
            writer(can.Message(1.7e9 + time_s, can_id, is_extended_id=False, data=data, channel=0))
    assert plain(read((tmp_path / f"written{suffix}").rename(tmp_path / "nameless"))[0]) == plain(expected)


def test_damaged_lines_are_counted_and_the_rest_is_read(tmp_path):
    lines = CLEAN.splitlines(keepends=True)
    lines[10], lines[20], lines[30] = (
        "(100.1) can0 12#ABC\n",
        "?" * 9000 + "\n",
        "(100.3) can0 123#" + "00" * 70 + "\n",
    )
    frames, log = read(saved(tmp_path, "".join(lines) + "(104.0) ca"))
    assert (len(frames), log.lines_skipped) == (397, 4)
    assert "line 11" in log.notes[0]


def test_a_damaged_line_in_an_asc_log_loses_that_line_alone(tmp_path):
    lines = [f" {n / 10:.6f} 1 123 Rx d 2 {n:02X} 00\n" for n in range(50)]
    lines[20] = " 2.000000 1 123 Rx d 2 ZZ 00\n"
    header = "date Mon Dec 21 10:00:00.000 am 2026\nbase hex  timestamps absolute\ninternal events logged\n"
    frames, log = read(saved(tmp_path, header + "".join(lines)))
    assert (len(frames), log.lines_skipped) == (49, 1)


def test_a_cut_off_archive_is_read_as_far_as_it_goes(tmp_path):
    frames, log = read(saved(tmp_path, gzip.compress(CLEAN.encode())[:-400]))
    assert 200 < len(frames) < 400
    assert "cut off" in log.notes[0]


def test_time_starts_at_zero_and_never_goes_back(tmp_path):
    stamps = [-5.0, -4.9, -4.9, -4.91, -4.0, -90.0, -89.5]
    frames, log = read(saved(tmp_path, "".join(f"({stamp}) can0 001#00\n" for stamp in stamps)))
    assert frames["time_s"].tolist() == pytest.approx([0, 0.1, 0.1, 0.1, 1, 1, 1.5])
    assert "jumps back 1 times" in log.notes[0]


def test_the_files_of_a_split_log_are_put_in_order(tmp_path):
    half = len(CLEAN) // 2
    frames, _ = read(saved(tmp_path, CLEAN[half:], "b"), saved(tmp_path, CLEAN[:half], "a"))
    assert candump_lines(frames, ["can0"], 100) == CLEAN


def test_channels_go_to_their_buses(tmp_path):
    text = "(0.0) can1 001#\n(0.1) can0 001#R\n(0.2) can7 001##1AABB\n"
    frames, log = read(saved(tmp_path, text), buses={"cells": Bus(channel="can0"), "car": Bus(channel="vcan1")})
    assert frames["bus"].tolist() == [1, 0, 255]
    assert "can7" in log.notes[0]


@pytest.mark.parametrize("content", ["", "time,speed\n1,2\n", b"\x89PNG" + bytes(range(256)) * 9])
def test_what_is_no_log_is_refused(tmp_path, content):
    with pytest.raises(InputError, match="It reads candump"):
        read(saved(tmp_path, content))


def test_one_capture_reads_the_same_in_four_formats(data):
    folder = data / "can/tesla_model_s"
    expected = plain(read(folder / "models_from_crtd.log.gz")[0])
    for name in ("GVRET_Log.csv.gz", "CRTD_Log.txt.gz", "BusMasterLog.log.gz"):
        assert plain(read(folder / name)[0]) == expected
    coarse, _ = read(folder / "candump.log.gz")
    assert len(coarse) == len(expected)
    assert np.diff(coarse["time_s"]).max() < 0.01


def test_other_tools_files_give_the_frames_that_python_can_finds(data):
    for path in data.glob("can/python-can/*.[abt]??"):
        if path.suffix != ".txt" and (
            expected := [m.arbitration_id for m in can.LogReader(path) if not m.is_error_frame]
        ):
            frames, _ = read(path)
            assert frames[frames["flags"] & ERROR == 0]["can_id"].tolist() == expected, path
    assert len(read(data / "can/mf4/17BD1DB7_00000170.MF4")[0]) > 1000
    assert read(data / "can/leaf/env200_charge.crtd.gz")[1].lines_skipped == 0


def test_a_csv_log_may_have_its_columns_in_any_order(tmp_path):
    (tmp_path / "usual.csv").write_text("Time Stamp,ID,Extended,Bus,LEN,D1,D2\n1500,21A,false,0,2,FE,36\n")
    (tmp_path / "moved.csv").write_text("D2;LEN;ID;D1;Timestamp\n36;2;21A;FE;1500\n")
    assert plain(read(tmp_path / "moved.csv")[0]) == plain(read(tmp_path / "usual.csv")[0]) != []


def test_a_csv_log_may_have_whole_numbers_written_as_decimals(tmp_path):
    head = "Time Stamp,ID,Extended,Bus,LEN,D1,D2\n"
    (tmp_path / "usual.csv").write_text(head + "1500,21A,false,0,2,FE,08\n2500,21B,false,0,1,FE,\n")
    (tmp_path / "saved.csv").write_text(head + "1500,21A,False,0,2,FE,8.0\n2500,21B,False,0,1,FE,\n")
    saved, log = read(tmp_path / "saved.csv")
    assert (len(saved), log.lines_skipped) == (2, 0)
    assert plain(saved) == plain(read(tmp_path / "usual.csv")[0])
