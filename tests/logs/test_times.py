import pytest

from bmsd.errors import InputError
from tests.logs.capture import capture, from_zero, plain, read, saved, spaced, text_of


def csv(frames, per_second, heading="time", form=".0f"):
    return text_of(f"{heading},id,data\n", lambda t, i, d: f"{t * per_second:{form}},{i:#x},{d.hex()}", frames)


def candump(frames, per_second=1):
    return text_of("", lambda t, i, d: f"({t * per_second:.6f}) can0 {i:03X}#{d.hex()}", frames)


@pytest.mark.parametrize("period_s", [0.01, 0.1, 1.0])
@pytest.mark.parametrize(
    ("per_second", "form", "unit"),
    [(1, ".3f", "seconds"), (1e3, ".0f", "milliseconds"), (1e6, ".1f", "microseconds"), (1e9, ".0f", "nanoseconds")],
)
def test_a_unit_is_inferred_from_the_pace_and_a_note_says_so(tmp_path, period_s, per_second, form, unit):
    written = capture(period_s=period_s, start_s=7)
    frames, log = read(saved(tmp_path, csv(written, per_second, form=form)))
    assert plain(frames) == from_zero(written)
    assert f"taken as {unit}" in log.notes[0]


@pytest.mark.parametrize(("heading", "per_second"), [("time_s", 1e3), ("Time (ms)", 1), ("timeUs", 1e3)])
def test_a_stated_unit_that_no_bus_could_have_is_named_and_corrected(tmp_path, heading, per_second):
    frames, log = read(saved(tmp_path, csv(capture(), per_second, heading, ".3f")))
    assert plain(frames) == capture()
    assert "cannot be" in log.notes[0]


def test_a_unit_that_cannot_be_inferred_is_asked_for(tmp_path):
    written = capture(period_s=3, ids=[0x1A])
    with pytest.raises(InputError, match=r"3 s if they are milliseconds.*Time \(ms\)"):
        read(saved(tmp_path, csv(written, 1e3)))
    frames, _ = read(saved(tmp_path, csv(written, 1e3, "Time (ms)")))
    assert plain(frames) == written


@pytest.mark.parametrize("ids", [[0x1A], [0x1A, 0x1B]])
def test_a_pack_that_wakes_every_five_minutes_keeps_its_seconds(tmp_path, ids):
    frames, log = read(saved(tmp_path, candump(capture(period_s=300, ids=ids))))
    assert plain(frames) == capture(period_s=300, ids=ids)
    assert "every 300 s" in log.notes[0]


def test_seconds_that_are_too_short_for_a_frame_are_named(tmp_path):
    assert "implausible for CAN" in read(saved(tmp_path, candump(capture(), 1e-3)))[1].notes[0]


@pytest.mark.parametrize("period_s", [0.1, 0.006])
def test_times_that_count_from_the_frame_before_are_summed(tmp_path, period_s):
    written = capture(rounds=3000, period_s=period_s)
    steps = [(t - before[0], i, d) for before, (t, i, d) in zip([written[0], *written], written, strict=False)]
    frames, log = read(saved(tmp_path, candump(steps)))
    assert plain(frames) == written
    assert "from the frame before" in log.notes[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [(csv(capture(), 0), "all have the time 0"), (csv(capture()[::-1], 1e3), "backwards")],
    ids=range(2),
)
def test_a_clock_that_stands_or_runs_backwards_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(saved(tmp_path, text))


@pytest.mark.parametrize("cut", range(1, 16))
@pytest.mark.parametrize(
    "line",
    [
        lambda t, i, d: f"{t:.6f} R11 {i:X} {spaced(d)}",
        lambda t, i, d: f"{t * 1e3:.0f} {i:X} {len(d)} {spaced(d)}",
        lambda t, i, d: f"{t:.6f} 1 {i:X} Rx d {len(d)} {spaced(d)}",
        lambda t, i, d: f"({t:.3f}) RX0 {i:X} [{len(d)}] {spaced(d)}",
    ],
    ids=range(4),
)
def test_a_first_line_that_is_cut_anywhere_is_skipped(tmp_path, line, cut):
    written = capture(start_s=1234.567)
    frames, log = read(saved(tmp_path, text_of("", line, written)[cut:]))
    assert (plain(frames), log.lines_skipped) == (from_zero(written[1:]), 1)
    assert log.first_s == pytest.approx(written[1][0])


def test_under_a_header_a_stump_is_told_from_a_lone_early_frame(tmp_path):
    written = capture(start_s=1234.567)
    assert len(read(saved(tmp_path, csv([(34.565, 1, b"a"), *written], 1e3)))[0]) == len(written)
    assert len(read(saved(tmp_path, csv([(57.0, 1, b"a"), *written], 1e3)))[0]) == len(written) + 1


@pytest.mark.parametrize("stray_s", [3.0, 9e8])
def test_one_damaged_time_makes_no_silence(tmp_path, stray_s):
    written = capture(start_s=500)
    written[31] = (stray_s, *written[31][1:])
    frames, log = read(saved(tmp_path, candump(written)))
    assert (len(frames), frames["time_s"][-1]) == (60, pytest.approx(1.904))
    assert "1 of the times" in log.notes[0]


def test_a_clock_that_is_set_is_named(tmp_path):
    assert "ahead by 54 years" in read(saved(tmp_path, candump(capture() + capture(start_s=1.7e9))))[1].notes[0]


def test_canhackers_clock_is_followed_over_minutes_and_a_long_silence(tmp_path):
    written = capture(rounds=130, period_s=1, start_s=20) + capture(start_s=194)
    text = text_of("", lambda t, i, d: f"{t % 60:09.6f}\t1\t00000004\t{i:03X}\t{len(d)}\t{spaced(d)}", written)
    frames, log = read(saved(tmp_path, text))
    assert (plain(frames), log.notes) == (from_zero(written), [])


def test_a_frame_that_is_sent_over_and_over_does_not_change_the_unit(tmp_path):
    """With no other node to acknowledge it, a frame of 8 bytes repeats every 250 µs at 500 kbit/s."""
    unanswered = [(n * 250e-6, 0x1A, bytes(8)) for n in range(5000)]
    frames, _ = read(saved(tmp_path, csv(unanswered, 1e6, "time_us")))
    assert frames["time_s"][-1] == pytest.approx(1.24975)
    frames, _ = read(saved(tmp_path, csv(unanswered + capture(start_s=2), 1e6)))
    assert frames["time_s"][-1] == pytest.approx(3.904)


def test_a_few_slow_ids_do_not_change_the_unit(tmp_path):
    written = sorted(capture(400, 1, ids=[1]) + capture(7, 60, ids=[2]) + capture(7, 60, ids=[3]))
    frames, log = read(saved(tmp_path, candump(written)))
    assert (plain(frames), log.notes) == (written, [])
