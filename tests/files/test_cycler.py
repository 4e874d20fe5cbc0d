import gzip
from datetime import datetime, timedelta

import numpy as np
import pytest

from bmsd.errors import InputError
from bmsd.files.cycler.reader import ReadOptions, read_lab_file, read_test
from bmsd.files.tables.options import DecimalMark, Positive

# Rest, a 2.5 A discharge, rest and a 1.25 A charge, through 40 mΩ.
TIME_S = 30.0 * np.arange(40)
CURRENT_A = np.repeat([0.0, 2.5, 0.0, -1.25], 10)
VOLTAGE_V = (3.9 - 0.04 * CURRENT_A - np.cumsum(CURRENT_A) / 1000).round(4)
TEMPERATURE_C = 20 + TIME_S / 600
PLAIN = "time_s,current_a,voltage_v,temperature_c"
EVE = datetime(2024, 3, 1, 23, 50)


def text(header=PLAIN, row=lambda t, i, v, c: (t, i, v, c), separator=","):
    rows = np.column_stack([TIME_S, CURRENT_A, VOLTAGE_V, TEMPERATURE_C]).tolist()
    return "\n".join([header, *(separator.join(map(str, row(*values))) for values in rows)]) + "\n"


def timed(header, time):
    return text(f"{header};I/A;U/V;T/°C", lambda t, *rest: (time(t), *rest), ";")


def read(tmp_path, content, **options):
    path = tmp_path / "test.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_test(path, ReadOptions(**options))


GERMAN = text("Zeit [s];Strom [A];Spannung [V];Temperatur [°C]", separator=";").replace(".", ",")
SAME_TEST = {
    "plain": text(),
    "gzip": gzip.compress(text().encode()),
    "mark and CRLF": text().replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": text().replace(",", "\t").encode("utf-16"),
    "German Windows": GERMAN.encode("cp1252"),
    "titles, gaps and a footer": "sep=;\nZelle 7;;;\n\n" + GERMAN + ";;;\nSumme;3\n",
    "quoted decimal commas": text(row=lambda *values: [f'"{value}"'.replace(".", ",") for value in values]),
    "spaces": text("Time (s)  Current (A)  Voltage (V)  Temp (C)", separator="   "),
    "milli and grouped": text(
        "t/ms\tI/mA\tEcell/mV\tTemperature/K",
        lambda t, i, v, c: (f"{1e3 * t:,.0f}", f"{1e3 * i:,.1f}".replace("-", "−"), f"{1e3 * v:,.1f}", c + 273.15),
        "\t",
    ),
    "row of units": text(
        "Time,Current,Voltage,Temp\n[min],[mA],[V],[°F]", lambda t, i, v, c: (t / 60, i * 1e3, v, 32 + 1.8 * c)
    ),
    "positive on charge": text("Time(s),Current(A),Voltage(V),T1", lambda t, i, v, c: (t, -i, v, c)),
    "unsigned with a state": text(
        "Time (s),Amps,Volts,Temp 1,Md", lambda t, i, v, c: (t, abs(i), v, c, "RDC"[int(np.sign(i))])
    ),
    "h:m:s": timed("Prog Time", lambda t: timedelta(seconds=t)),
    "days and h:m:s": timed("Test Time", lambda t: f"{t // 86400 + 2:.0f}d {timedelta(seconds=t)}"),
    "time of day over midnight": timed("Time", lambda t: f"{EVE + timedelta(seconds=t):%H:%M:%S}"),
    "ISO dates": timed("Timestamp", lambda t: (EVE + timedelta(seconds=t)).isoformat() + "+01:00"),
    "day first": timed("Date", lambda t: f"{EVE + timedelta(seconds=t):%d.%m.%Y %H:%M:%S}"),
    "month first": timed("Date Time", lambda t: f"{EVE + timedelta(seconds=t):%m/%d/%Y %I:%M:%S %p}"),
    "step time beside dates": timed("Time(s);Date", lambda t: f"{t % 300};{EVE + timedelta(seconds=t)}"),
    "newest first": "\n".join([GERMAN.splitlines()[0], *GERMAN.splitlines()[:0:-1]]),
    "totals, with a sum of times": text() + "Total,12.5,150,800\n",
    "headings again": text().replace("\n600.0,", f"\n\n{PLAIN.upper()}\n600.0,"),
    "units in the cells": text("t,I,U,Temp", lambda t, i, v, c: (f"{t} s", f"{1e3 * i}mA", f"{v} V", f"{c} °C")),
    "month names": timed("Date", lambda t: f"{EVE + timedelta(seconds=t):%b %d, %Y %H:%M:%S}"),
    "a spreadsheet's dates": timed("Date", lambda t: f"{45352 + (85800 + t) / 86400:.10f}"),
    "Chinese Windows": text("时间(s),电流(A),电压(V),温度（℃）").encode("gbk"),
    "cut off": text() + "1200,0,3",
}


@pytest.mark.parametrize("form", SAME_TEST)
def test_every_way_of_saving_a_test_gives_the_same_run(tmp_path, form):
    run = read(tmp_path, SAME_TEST[form])
    assert run.time_s - run.time_s[0] == pytest.approx(TIME_S)
    assert run.current_a == pytest.approx(CURRENT_A)
    assert run.voltage_v == pytest.approx(VOLTAGE_V)
    assert run.temperature_c == pytest.approx(TEMPERATURE_C)
    assert run.temperature_measured


# Net charge is the cycler's own count, from a column that the reader does not use.
@pytest.mark.parametrize(
    ("name", "rows", "duration_s", "net_discharge_ah"),
    [
        ("arbin_calce_cs2_35.xlsx", 383, 12959, None),
        ("arbin_mits_short.csv", 13, 271.2, None),
        ("basytec.txt", 74, 70.24, -0.0012489),
        ("biologic_mb.txt", 1397, 139.52, 0.032371),
        ("digatron_lg_hg2_cap1c.csv", 397, 3921.5, 2.72639),
        ("maccor_decimal_comma.txt", 213, 212 * 60, 0.0),
        ("neware_uio.csv", 9065, 144 * 3600 + 138, None),
    ],
)
def test_real_exports_agree_with_the_cyclers_own_count(data, name, rows, duration_s, net_discharge_ah):
    run = read_lab_file(data / "cycler_exports" / name, ReadOptions())
    assert len(run.time_s) == rows
    assert np.ptp(run.time_s) == pytest.approx(duration_s, rel=1e-3)
    if net_discharge_ah is None:
        assert np.sum(run.current_a[1:] * np.diff(run.voltage_v)) < 0  # discharge lowers the voltage
    else:
        assert np.sum(run.current_a[1:] * np.diff(run.time_s)) / 3600 == pytest.approx(net_discharge_ah, rel=2e-3)


def test_the_plain_form_keeps_its_sign_and_every_row_but_warns_of_a_contradiction(tmp_path):
    content = text(row=lambda t, i, v, c: (t // 60, -i, v, c))
    for saved in (content, content.replace(",", ";")):
        run = read(tmp_path, saved)
        assert run.current_a == pytest.approx(-CURRENT_A)
        assert "--positive charge" in run.notes[0]
    assert read(tmp_path, content, positive=Positive.CHARGE).current_a == pytest.approx(CURRENT_A)


@pytest.mark.parametrize(
    ("content", "option", "settled"),
    [
        (text("Time (s),Current (A),Aux,Temp"), "--column voltage=", {"columns": {"voltage": "aux"}}),
        (text("Time (s),Current (A),U1 (V),U2 (V)"), "--column 'voltage=U1", {"columns": {"voltage": "U1"}}),
        (
            text("Time (s),I,U,T", lambda t, i, v, c: (t, 1e3 * i, v, c)),
            "--unit current=",
            {"units": {"current": "mA"}},
        ),
        (timed("Time", lambda t: t / 3600), "--unit time=", {"units": {"time": "h"}}),
        (text(row=lambda t, i, v, c: (t, i, 1e3 * v, c)), "--unit voltage=mV", {"units": {"voltage": "mV"}}),
        (text("t/s,I/A,U/V", lambda t, i, v, c: (t, i, 3.7)), "--positive", {"positive": Positive.DISCHARGE}),
        (
            text("t/s;I/mA;U/mV", lambda t, i, v, c: (f"{t:.0f}", f"{1e3 * i:,.0f}", f"{1e3 * v:,.0f}"), ";"),
            "--decimal-mark",
            {"decimal_mark": DecimalMark.POINT},
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and value.startswith("--") else "",
)
def test_ambiguity_names_the_option_that_settles_it(tmp_path, content, option, settled):
    with pytest.raises(InputError, match=option):
        read(tmp_path, content)
    run = read(tmp_path, content, **settled)
    assert run.time_s == pytest.approx(TIME_S)
    assert run.current_a == pytest.approx(CURRENT_A)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (PLAIN + "\n", "line 1: there are no rows"),
        (text("")[1:], "no row of headings"),
        (bytes(range(256)) * 9, "neither text nor a workbook"),
        (b"PK\x03\x04 and no more", "not a readable workbook"),
        (gzip.compress(text().encode())[:99], "cut off"),
        (text(row=lambda t, i, v, c: (t, "oops" if t else i, v, c)), "line 3: `oops` under `current_a` .* 39 of 40"),
        (text().replace("\n90.0,", "\n9.0,"), "line 5: the time goes back from 60.0 to 9.0"),
        (text().replace(".", ","), "line 2: 8 values under 4 headings"),
        (timed("Time", lambda t: f"{t // 60:.0f}:{t % 60:02.0f}"), "may be h:m or m:s"),
    ],
    ids=range(10),
)
def test_a_bad_file_gets_its_place_and_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"test\.csv.*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize("header", [PLAIN, "Time (s),Current (A),Voltage (V),Temp"])
@pytest.mark.parametrize("line", [2, 4, 41])
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("{t},oops,3.9,20", "`oops` under"),
        ("#REF!,0,3.9,20", "`#REF!` under"),
        ("{t},nan,3.9,20", "no value under"),
        ("{t},0,65.535,20", "`65.535` under"),
        ("{t},0,3_9,20", "`3_9` under"),
        ("{t},0,3", "only 3 of 4 values"),
        ("{t},0,3,9,20", "5 values under 4 headings"),
        ("logger restarted", "`logger restarted` is no row of data"),
    ],
)
def test_a_bad_row_is_left_out_and_named(tmp_path, header, line, row, cause):
    lines = text(header).splitlines()
    lines[line - 1] = row.format(t=TIME_S[line - 2])
    run = read(tmp_path, "\n".join(lines))
    assert run.voltage_v == pytest.approx(np.delete(VOLTAGE_V, line - 2))
    (note,) = run.notes
    assert f"line {line}: {cause}" in note


def test_a_missing_temperature_is_carried_forward_given_or_assumed(tmp_path):
    gappy = read(tmp_path, text(row=lambda t, i, v, c: (t, i, v, "" if t == 60 else c)))
    assert gappy.temperature_c[1:4] == pytest.approx(TEMPERATURE_C[[1, 1, 3]])
    without = text("time_s,current_a,voltage_v", lambda *values: values[:3])
    assert set(read(tmp_path, without, temperature_c=0.0).temperature_c) == {0.0}
    assert "25 °C is assumed" in read(tmp_path, without).notes[0]


def test_a_sweep_is_told_from_a_time_series_whatever_the_sign_of_its_imaginary_part(tmp_path):
    sweep = read(tmp_path, "freq/Hz\tRe(Z)/mOhm\t-Im(Z)/mOhm\n100\t21\t2\n1\t30\t4\n")
    assert sweep.frequency_hz == pytest.approx([1, 100])
    assert sweep.impedance_ohm == pytest.approx([0.030 - 0.004j, 0.021 - 0.002j])
    with pytest.raises(InputError, match="impedance sweep"):
        read_lab_file(sweep.path, ReadOptions())
