"""The same frames, as other loggers and exports write them."""

import base64
import datetime

import can
import numpy as np
import pytest

from bmsd.errors import InputError
from bmsd.logs.reader import is_can_log
from bmsd.records.frames import ERROR, EXTENDED, FD, REMOTE
from tests.logs.capture import capture, from_zero, plain, read, saved, spaced, text_of

# It runs over the turn of a minute.
FRAMES = capture(start_s=59.0)
SAVVYCAN = "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n"
ASC = "date Mon Jan 5 10:00:00.000 am 2026\nbase hex  timestamps {}\n"


def moment(time_s, form):
    """The capture then runs over midnight, from the first of February."""
    return (datetime.datetime(2026, 2, 1, 23, 59) + datetime.timedelta(seconds=time_s)).strftime(form)


def savvycan(t, i, d):
    return f"{t * 1e6:.0f},{i:08X},{str(i > 0x7FF).lower()},Rx,0,{len(d)},{spaced(d.ljust(8, bytes(1)), ',')},"


def asc(t, i, d):
    return f"   {t:.6f} 1  {i:X}{'x' * (i > 0x7FF)}   Rx   d {len(d)} {spaced(d)}"


def columns(d, between=",", form="02X"):
    return spaced(d, between, form) + between * (8 - len(d))


DIALECTS = {
    "SavvyCAN": (SAVVYCAN, savvycan),
    "SavvyCAN with no header": ("", savvycan),
    "SavvyCAN in milliseconds": (
        "Time Stamp,ID,Extended,Bus,DLC,D1,D2,D3,D4,D5,D6,D7,D8\n",
        lambda t, i, d: f"{t * 1e3:.0f},{i:x},{int(i > 0x7FF)},1,{len(d)},{spaced(d.ljust(8, bytes(1)), ',', 'x')}",
    ),
    "SavvyCAN in floats": (SAVVYCAN, lambda t, i, d: savvycan(t, i, d).replace(",", ".0,", 1)),
    "SavvyCAN below zero": (SAVVYCAN, lambda t, i, d: savvycan(t - 1.767e9, i, d)),
    "CANHacker 2": (
        "Time   ID     DLC Data                    Comment\n",
        lambda t, i, d: f"{t % 60:06.3f} {i:03X}      {len(d)} {spaced(d):24}a remark".replace(".", ","),
    ),
    "CANHacker 3": (
        "@ TEXT @ 3 @ 64 @ 0 @ 60 @ 1904 @ 00:00:01.904 @\r# $LocalTime=10:00:00.000\r",
        lambda t, i, d: f"{t % 60:09.6f}\t1\t00000004\t{i:03X}\t{len(d)}\t{spaced(d):23}\t00000000\tAB 12\t".replace(
            ".", ","
        ),
    ),
    "tabs and milliseconds": (
        "Flags\tCh\tCounter\tT/R\tTime\tCAN ID\tLen\tData\tParser Name\n",
        lambda t, i, d: f"1\t0\t7\tRX\t{t * 1e3:.0f}\t0x{i:08x}\t{len(d)}\t0x{d.hex(' ')} \tSome Parser",
    ),
    "plain": ("timestamp,can_id,dlc,data\n", lambda t, i, d: f"{t},{i:#x},{len(d)},{d.hex()}"),
    "titles, quotes and a decimal comma": (
        'sep=;\nBench run, ID 4: data;;\n\n"PAYLOAD";"Identifier";"Zeit [ms]"\n',
        lambda t, i, d: f'"{spaced(d)}";"{i:X}h";"{t * 1e3:.1f}"'.replace(".", ","),
    ),
    "a row's number, and units": (
        "ID,Identifier,Time,Data\n",
        lambda t, i, d: f"7,{i:X},{t * 1e3:.0f} ms,{spaced(d, chr(0xA0))}",
    ),
    "German headings": ("Zeit;Kennung;Länge;Datenbytes\n", lambda t, i, d: f"{t};{i:X};{len(d)};{spaced(d)}"),
    "Chinese headings": (
        "序号,时间标识,帧ID,数据长度,数据(HEX)\n",
        lambda t, i, d: f"7,{t},{i:#x},{len(d)},{spaced(d)}",
    ),
    "a remark in a heading": ("Time\tID\tData(Double-click Hex->Dec)\n", lambda t, i, d: f"{t}\t{i:X}\t{spaced(d)}"),
    "seconds and their fraction": (
        "sec,usec,id,data\n",
        lambda t, i, d: f"{int(t)},{round(t % 1 * 1e6)},{i:X},{d.hex()}",
    ),
    "labelled": (
        "",
        lambda t, i, d: f"{t * 1e3:.0f} Standard ID: {i:#x}  DLC: {len(d)}  Data: {spaced(d, ' ', '#04x')}",
    ),
    "no headings and no length": ("", lambda t, i, d: f"{t},{i:03X},{d.hex()}"),
    "ASC with the messages' names": (
        ASC.format("absolute"),
        lambda t, i, d: f" {t:.6f} 1  Msg_{i:X}  Rx   d {len(d)} {spaced(d)}  Length = 9 ID = {i}{'x' * (i > 0x7FF)}",
    ),
    "thousands": ("Time (µs);ID;Data\n", lambda t, i, d: f"{t * 1e6:,.0f};{i:X};{d.hex()}".replace(",", ".")),
    "decimal throughout": (
        "time_s,id,b0,b1,b2,b3,b4,b5,b6,b7\n",
        lambda t, i, d: f"{t},{i},{columns(d, form='d')}",
    ),
    "bytes beyond the headings": ("Time,ID,DLC,Data\n", lambda t, i, d: f"{t},{i:04x},{len(d)},{spaced(d, ',')},R"),
    "blanks": ("Time (s)  CAN ID  Len  Data\n", lambda t, i, d: f"{t:8.3f}  {i:X}  {len(d)}  {spaced(d)}"),
    "a list": ("ts,arbitration_id,data\n", lambda t, i, d: f'{1.7e18 + t * 1e9:.0f},{i},"{list(d)}"'),
    "Python's bytes": ("time\tid\tdata\n", lambda t, i, d: f"{t}\t{i:#x}\t{bytearray(d)}"),
    "base64": ("time,id,data\n", lambda t, i, d: f"{t},{i:#x},{base64.b64encode(d).decode()}"),
    "CANedge": (
        "TimestampEpoch;BusChannel;ID;IDE;DLC;DataLength;Dir;EDL;BRS;DataBytes\n",
        lambda t, i, d: f"{1.7e9 + t:.6f};1;{i:X};{int(i > 0x7FF)};{len(d)};{len(d)};0;0;0;{d.hex().upper()}",
    ),
    "CANedge with tabs": (
        "TimestampEpoch\tBusChannel\tID\tIDE\tDLC\tDataLength\tDataBytes\n",
        lambda t, i, d: f"{1.7e9 + t:.6f}\t1\t{i:04X}\t{int(i > 0x7FF)}\t{len(d)}\t{len(d)}\t{d.hex().upper()}",
    ),
    "asammdf": (
        "timestamps," + ",".join(f"CAN_DataFrame.{each}" for each in ("BusChannel", "ID", "DLC", "DataBytes")) + "\n",
        lambda t, i, d: f"{t},1,{i},{len(d)},{np.frombuffer(d, np.uint8)}",
    ),
    "CL2000": (
        "# Logger type: CL2000\nTimestamp;Type;ID;Data\n",
        lambda t, i, d: f"{moment(t, '%dT%H%M%S%f')[:-3]};{int(i > 0x7FF)};{i:x};{d.hex()}",
    ),
    "Vehicle Spy": (
        "Vehicle Spy 3 Bus Traffic File\n\nLine,Abs Time(Sec),Rel Time (Sec),Er,Network,Node,ID,Cycle,Ch,B1-256,Dyn\n"
        "Line,Abs Time(Sec),Rel Time (Sec),Er,Network,Node,Arb ID,Remote,Xtd,B1,B2,B3,B4,B5,B6,B7,B8,Value,Signals\n",
        lambda t, i, d: f"1,{t},0.002,F,HS CAN,,{i:X},F,{'FT'[i > 0x7FF]},{columns(d)},,Current,1.5",
    ),
    "Kvaser Memorator": (
        "Time,Channel,id,Flags,DLC,Data0,Data1,Data2,Data3,Data4,Data5,Data6,Data7,Counter,AbsTime\n",
        lambda t, i, d: f"{t},1,{i:x},2,{len(d)},{columns(d, form='x')},5,{moment(t, '%Y-%m-%d %H:%M:%S')}",
    ),
    "IXXAT": (
        'Bitrate 500 kbit/s\n"Bus","No","Time","ID (hex)","DLC","Data (hex)","ASCII"\n',
        lambda t, i, d: f'"CAN-1","1,000","{moment(t, "%H:%M:%S.%f")}","{i:X}","{len(d)}","{spaced(d)}","a,b"',
    ),
    "ISO dates": ("time,id,data\n", lambda t, i, d: f"{moment(t, '%Y-%m-%dT%H:%M:%S.%f+01:00')},{i:X},{d.hex()}"),
    "American dates": ("time,id,data\n", lambda t, i, d: f"{moment(t, '%m/%d/%Y %I:%M:%S.%f %p')},{i:X},{d.hex()}"),
    "month first": ("time,id,data\n", lambda t, i, d: f"{moment(t, '%m/%d/%y %H:%M:%S.%f')},{i:X},{d.hex()}"),
    "named months": ("time,id,data\n", lambda t, i, d: f"{moment(t, '%d-%b-%Y %H:%M:%S.%f')},{i:X},{d.hex()}"),
    "a column of dates": (
        "Date;Time;ID;Data\n",
        lambda t, i, d: f"{moment(t, '%d.%m.%Y;%H:%M:%S,%f')};{i:X};{d.hex()}",
    ),
    "minutes and seconds": ("time,id,data\n", lambda t, i, d: f"{moment(t, '%M:%S.%f')},{i:X},{d.hex()}"),
    "CanKing": (
        "Chn Identifier Flg   DLC  D0...1...2...3...4...5...6..D7       Time     Dir\n",
        lambda t, i, d: f" 0    {i:08X} {' X'[i > 0x7FF]}       {len(d)}  {spaced(d, '  '):32} {t:12.6f} R",
    ),
    "PP2CAN": (
        "CAN speed 1: 500k\n",
        lambda t, i, d: (
            f">\t4\t   {moment(t, '%H:%M:%S')}.{round(t % 1 * 1e3)}:0.00\tSt\t{i:#x}\t0\t{len(d)}\t"
            + spaced(d, "\t")
            + "\t " * (8 - len(d))
            + "\tp:1"
        ),
    ),
    "CANwise": (
        "EV NUM/ERR F/F ID     LEN R/D   D0  D1  D2  D3  D4  D5  D6  D7 TIMESTAMP  DD MM YYYY\n",
        lambda t, i, d: f"RX 0000001 SFF {i:08X} {len(d)} HEX   {spaced(d, '  '):30} {t * 1e6:010.0f} 01.02.2026",
    ),
    "PCAN-View 1.2": (
        ";$FILEVERSION=1.2\n;   Message   Time    Bus  Type   ID     DLC  Data Bytes\n",
        lambda t, i, d: f"     1)  {t * 1e3:12.3f} 1  Rx   {i:04X}  {len(d)}  {spaced(d)}",
    ),
    "PCAN-View 2 with no header": (
        "",
        lambda t, i, d: f"      1  {t * 1e3:12.3f} DT     {i:04X} Rx {len(d)}  {spaced(d)}",
    ),
    "PCAN-View with decimal commas": (
        ";$FILEVERSION=1.1\n;$STARTTIME=46000,5\n",
        lambda t, i, d: f"     1)  {t * 1e3:12.1f}  Rx   {i:04X}  {len(d)}  {spaced(d)}".replace(".", ","),
    ),
    "a microcontroller": ("", lambda t, i, d: f"{t * 1e3:.0f}  {i:X}  {len(d)}  {spaced(d, form='X')} "),
    "CSV with no header": ("", lambda t, i, d: f"{t * 1e3:.0f},{i:X},{len(d)},{spaced(d, ',')}"),
    "CANalyst": (
        "Index,System Time,Time Stamp,Channel,Direction,Frame ID,Type,Format,DLC,Data\n",
        lambda t, i, d: f'0,="{moment(t, "%H:%M:%S.%f")}",0x1A,ch1,Receive,{i:#06x},Data,,{len(d):#04x},x| {spaced(d)}',
    ),
    "Microchip": ("//---\n", lambda t, i, d: f"{t * 1e3:.0f};RX;{i:#x};{len(d)};{spaced(d, ';', '#04x')};"),
    "a terminal's capture": (
        "=~=~=~= PuTTY log 2026.02.01 =~=~=~=\n",
        lambda t, i, d: f"({t:.3f}) RX0 {i:X} [{len(d)}] {spaced(d)}\\",
    ),
    "candump -tA -x -a": (
        "",
        lambda t, i, d: (
            f" ({moment(t, '%Y-%m-%d %H:%M:%S.%f')})  can0  RX - -  {i:03X}   [{len(d)}]  {spaced(d)}  'AB'"
        ),
    ),
    "candump in microseconds": ("", lambda t, i, d: f"({t * 1e6:.0f}) can0 {i:03X}#{d.hex()}"),
    "candump with no brackets": ("", lambda t, i, d: f"{t:.6f} can0 {i:03X}#{d.hex()}"),
    "python-can's screen": ("", lambda t, i, d: str(can.Message(t, i, i > 0x7FF, data=d, channel="can0"))),
    "ASC with a short header": (ASC.format("absolute"), asc),
    "ASC with no header": ("", asc),
    "ASC that only claims to be relative": (ASC.format("relative"), asc),
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_each_dialect_gives_the_frames_that_were_written(tmp_path, dialect):
    path = saved(tmp_path, text_of(*DIALECTS[dialect], FRAMES))
    frames, log = read(path)
    assert plain(frames) == from_zero(FRAMES)
    assert (frames["flags"] == EXTENDED * (frames["can_id"] > 0x7FF)).all()
    assert log.lines_skipped == 0
    assert is_can_log(tmp_path)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_in_each_dialect_a_damaged_line_is_counted_and_costs_no_other(tmp_path, dialect):
    header, line = DIALECTS[dialect]
    damaged = "?? lost\n" if "candump in" in dialect else "#VALUE!,lost\n"  # to candump, that is a comment
    text = text_of(header, line, FRAMES[:30]) + damaged + text_of("", line, FRAMES[30:])
    frames, log = read(saved(tmp_path, text.encode("utf-16")))
    assert (plain(frames), log.lines_skipped) == (from_zero(FRAMES), 1)
    assert f"line {len(header.splitlines()) + 31} " in log.notes[-1]


@pytest.mark.parametrize("dialect", ["SavvyCAN", "plain", "ASC with no header", "PCAN-View with decimal commas"])
def test_a_frame_with_fewer_bytes_than_its_length_is_skipped(tmp_path, dialect):
    header, line = DIALECTS[dialect]
    frames, log = read(saved(tmp_path, text_of(header, line, FRAMES[:30]) + line(*FRAMES[30])[:-6]))
    assert (len(frames), log.lines_skipped) == (30, 1)


def test_python_cans_csv_keeps_its_kinds_of_frame(tmp_path):
    with can.CSVWriter(tmp_path / "log.csv") as writer:
        for n in range(9):
            writer(can.Message(1.7e9 + n / 10, 0x12, is_extended_id=False, data=bytes(8)))
        writer(can.Message(1.7e9 + 1, 0x13, is_extended_id=True, is_remote_frame=True, dlc=4))
        writer(can.Message(1.7e9 + 2, 0, is_extended_id=False, is_error_frame=True))
        writer(can.Message(1.7e9 + 3, 0x14, is_extended_id=False, is_fd=True, data=bytes(range(12))))
    frames, _ = read(tmp_path / "log.csv")
    assert frames["flags"].tolist() == [0] * 9 + [EXTENDED | REMOTE, ERROR, FD]
    assert [data for _, _, data in plain(frames)] == [bytes(8)] * 9 + [b"", b"", bytes(range(12))]


def test_a_dlc_above_eight_is_a_code_for_the_length(tmp_path):
    text = f"Time (s),ID,DLC,Data\n0,1A,13,{'AB' * 32}\n1,1A,F,{'AB' * 64}\n2,1A,15,{'AB' * 8}\n"
    assert read(saved(tmp_path, text))[0]["length"].tolist() == [32, 64, 8]


@pytest.mark.parametrize(("form", "taken"), [("X", "hexadecimal"), ("d", "decimal")])
def test_ids_of_digits_alone_are_read_as_the_rounder_numbers_and_a_note_says_so(tmp_path, form, taken):
    written = capture(ids=(0x100, 0x101, 0x102))
    frames, log = read(saved(tmp_path, text_of("t_s,id,data\n", lambda t, i, d: f"{t},{i:{form}},{d.hex()}", written)))
    assert plain(frames) == written
    assert f"taken as {taken}" in log.notes[0]


def test_a_heading_settles_the_base(tmp_path):
    frames, log = read(saved(tmp_path, "Time (s),ID (dec),Data (dec)\n0,100,10 20\n"))
    assert (plain(frames), log.notes) == ([(0, 100, bytes([10, 20]))], [])


def test_an_id_that_a_spreadsheet_took_for_a_power_of_ten_is_restored(tmp_path):
    assert plain(read(saved(tmp_path, SAVVYCAN + "0,1.00E+03,FALSE,Rx,0,1,7\n"))[0]) == [(0, 0x1E3, b"\x07")]


def test_files_that_were_joined_are_each_read_under_their_own_headings(tmp_path):
    older = text_of(SAVVYCAN.replace("Dir,", ""), lambda *each: savvycan(*each).replace("Rx,", ""), FRAMES[30:])
    frames, log = read(saved(tmp_path, text_of(SAVVYCAN, savvycan, FRAMES[:30]) + "\ufeff" + older))
    assert (plain(frames), log.lines_skipped) == (from_zero(FRAMES), 0)


def test_a_relative_time_in_asc_counts_from_any_event(tmp_path):
    lines = [asc(0.5, 1, b"a"), "   0.250000 1  Statistic: D 0 R 0", asc(0.125, 1, b"b"), asc(0.125, 1, b"c")]
    frames, log = read(saved(tmp_path, ASC.format("relative") + "\n".join(lines)))
    assert (frames["time_s"].tolist(), log.notes) == ([0, 0.375, 0.5], [])


@pytest.mark.parametrize(
    "text", ["  can0  100   [2]  75 0E\n" * 9, "can0 100#750E\n" * 9, "ID,Data Bytes\n" + "21A,FE 36\n" * 9]
)
def test_frames_without_timestamps_are_a_can_log_and_are_refused_as_that(tmp_path, text):
    path = saved(tmp_path, text)
    assert is_can_log(path)
    with pytest.raises(InputError, match=r"(without|no) timestamps"):
        read(path)


@pytest.mark.parametrize(
    "content",
    [
        "time_s,current_a,v1,v2\n" + "1,2.5,3.701,3.702\n" * 9,
        "time,id,data,current,cell1,cell2\n" + "1,7,12,2,3701,3702\n" * 9,
        "t,id,data,I,c1,c2,c3,c4\n" + "1,7,12,2,3701,3702,3701,3702\n" * 9,
        "1\t0\t1\t0,017\tC\t3,7\n" * 9,
        "time;id;b1;b2;b3\n" + "1;7;3,701;3,702;3,703\n" * 9,
        "1,7,2,3701,3702\n" * 9,
        "1 7 2 25 25 3.7 3.7 3.7\n" * 9,
        b"PAR1" + bytes(99),
        b"PK\x03\x04" + bytes(26) + b"xl/workbook.xml",
    ],
    ids=range(9),
)
def test_a_decoded_table_is_no_can_log_and_the_error_says_what_reads_it(tmp_path, content):
    path = saved(tmp_path, content)
    for given in (path, tmp_path):
        assert not is_can_log(given)
        with pytest.raises(InputError, match=r"looks like a table.*`bmsd replay TABLE` with no `--dbc`"):
            read(given)


def test_junk_under_a_logs_header_is_not_read_to_its_end(tmp_path):
    with pytest.raises(InputError, match="no CAN frame"):
        read(saved(tmp_path, "base hex\n" + "no frame\n" * 100_000 + asc(1, 1, b"a")))


def test_real_logs_of_other_loggers_keep_the_period_of_a_known_message(data):
    """The i3's battery sends 0x112 every 10 ms. The trace's header gives its frames and its length."""
    trace, csv = (
        read(data / "can/other_loggers" / name)[0] for name in ("canhacker_i3.trc.gz", "savvycan_dlc_i3.csv.gz")
    )
    assert (len(trace), trace["time_s"][-1]) == (1149, pytest.approx(7.459, abs=0.002))
    for frames in (trace, csv):
        assert np.median(np.diff(frames["time_s"][frames["can_id"] == 0x112])) == pytest.approx(0.01, rel=0.05)


def test_no_real_table_or_database_is_taken_for_a_log(data):
    others = [*data.glob("packs/*/*"), *data.glob("cycler_exports/*"), *data.glob("can/teams/*")]
    assert [path for path in others if is_can_log(path)] == []
