"""A pack's table as frames: its rows in order, once each, and in the units that the core uses."""

import numpy as np
import pandas as pd
import pytest

from bmsd.config.signals import Signals
from bmsd.config.table_columns import columns_of
from bmsd.errors import InputError
from bmsd.logs.table_log import TableLog

ROWS = 200
TIME_S = 30.0 * np.arange(ROWS)
CURRENT_A = np.arange(ROWS) - 50.0


def dates(time_s, start="2024-03-14 22:00"):
    return (pd.Timestamp(start) + pd.to_timedelta(time_s, unit="s")).strftime("%Y-%m-%d %H:%M:%S")


def pack(**changes):
    cells = {f"v{number}": 3.6 + number / 100 for number in range(1, 5)}
    return pd.DataFrame({"Time": dates(TIME_S), "current_a": CURRENT_A} | cells | changes)


@pytest.fixture
def read(tmp_path):
    """The times and values of the first column that is read, and the notes."""

    def read(*tables, **signals):
        for number, table in enumerate(tables):
            (tmp_path / f"{number}.csv").write_text(table if isinstance(table, str) else table.to_csv(index=False))
        log = TableLog(sorted(tmp_path.iterdir()), columns_of(Signals(**signals)) if signals else None)
        frames = np.concatenate(list(log))
        first = frames[frames["can_id"] == 0]
        return first["time_s"], first["data"][:, :8].view("<f8")[:, 0], " ".join(log.notes)

    return read


UNSET = np.where((TIME_S < 900) | ((TIME_S >= 3000) & (TIME_S < 4200)), dates(TIME_S, "1970-01-01"), dates(TIME_S))
SAME_ROWS = {
    "shuffled": ([pack().sample(frac=1, random_state=0)], "are sorted"),
    "days in any order": ([pd.concat([pack()[130:], pack()[:60], pack()[60:130]])], "are sorted"),
    "exports joined with an overlap": ([pd.concat([pack()[:120], pack()[70:]])], "50 rows repeat earlier ones"),
    "parts that overlap": ([pack()[:120], pack()[70:]], "its first 50 rows are in the part before"),
    "the same part twice": ([pack(), pack()], "its first 200 rows are in the part before"),
    "a clock that is set late": ([pack(Time=UNSET)], "70 rows are from before the clock was set"),
}


@pytest.mark.parametrize("case", SAME_ROWS)
def test_dated_rows_come_in_order_and_once(read, case):
    tables, note = SAME_ROWS[case]
    time_s, current_a, notes = read(*tables)
    assert (time_s.tolist(), current_a.tolist()) == (TIME_S.tolist(), CURRENT_A.tolist())
    assert note in notes


@pytest.mark.parametrize(("row", "back_s"), [(150, 3600), (20, 3600), (150, 400 * 86400)])
def test_rows_stay_as_they_were_logged_where_the_clock_is_set_back(read, row, back_s):
    _, current_a, notes = read(pack(Time=dates(TIME_S - back_s * (np.arange(ROWS) >= row)))[: row + 40])
    assert current_a.tolist() == CURRENT_A[: row + 40].tolist()
    assert "jumps back" in notes


def test_a_second_pack_below_the_first_is_not_dealt_into_it(read):
    _, current_a, notes = read(pd.concat([pack(), pack(v1=3.3)]))
    assert current_a.tolist() == 2 * CURRENT_A.tolist()
    assert "Give each pack its own file" in notes


def in_turn(heading, *keys):
    packs = (pack(current_a=CURRENT_A + 1000 * place, **{heading: key}) for place, key in enumerate(keys))
    return pd.concat(packs).sort_values("Time", kind="stable")


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (in_turn("Pack", 1, 2, 3), "take turns under `Pack`, as `1` and `2`"),
        (in_turn("VIN", "LA1", "LB2").sample(frac=1, random_state=0), "take turns under `VIN`"),
        (pack().melt("Time", var_name="entity_id", value_name="state"), "pivot the table on `entity_id`"),
    ],
)
def test_rows_of_several_packs_or_signals_are_refused_with_the_column_that_shows_it(read, table, cause):
    with pytest.raises(InputError, match=f"0.csv, line 1: .*{cause}"):
        read(table)


def test_a_condition_may_pick_one_packs_rows(read):
    assert len(read(in_turn("Pack", 1, 2), current={"name": "current_a", "valid_when": "Pack=2"})[0]) == 2 * ROWS


@pytest.mark.parametrize(
    "columns",
    [
        {"Pack": np.random.default_rng(0).integers(14, 16, ROWS)},
        {"Index": np.arange(ROWS) % 16},
        {"name": "bike", "state": "on"},
    ],
)
def test_a_flickering_voltage_a_rolling_counter_or_a_name_is_no_second_pack(read, columns):
    assert len(read(pack(**columns))[0]) == ROWS


@pytest.mark.parametrize("placeholder", [0, -1, -999])
def test_a_row_of_one_placeholder_is_counted_and_left_out(read, placeholder):
    table = pack()
    table.iloc[10:13, 1:] = placeholder
    _, current_a, notes = read(table)
    assert current_a.tolist() == np.delete(CURRENT_A, [10, 11, 12]).tolist()
    assert "one placeholder in every column, left out: 3." in notes


@pytest.mark.parametrize(
    ("heading", "unit_row", "per_ampere"),
    [
        ("Current (0.1A)", "", 10),
        ("I [10 mA]", "", 100),
        ("Strom (x0,01 A/bit)", "", 100),
        ("current_0.1A", "", 10),
        ("Shunt (100A)", "", 1),
        ("Ток, А", "", 1),
        ("Ток, мА", "", 1000),
        ("Current", ";1/10 A;V\n", 10),
    ],
)
@pytest.mark.parametrize("configured", [False, True])
def test_a_multiple_of_a_unit_is_converted_for_a_draft_as_for_a_replay(read, heading, unit_row, per_ampere, configured):
    rows = "".join(
        f"{time_s};{per_ampere * amperes:.0f};3.7\n" for time_s, amperes in zip(TIME_S, CURRENT_A, strict=True)
    )
    signals = {"current": heading} if configured else {}
    assert read(f"time_s;{heading};v1\n{unit_row}{rows}", **signals)[1] == pytest.approx(CURRENT_A)
