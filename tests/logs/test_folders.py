import pytest

from bmsd.errors import InputError
from bmsd.logs.parts import parts_of
from tests.logs.capture import capture, from_zero, plain, read, saved, spaced, text_of


def candump(frames):
    return text_of("", lambda t, i, d: f"({t:.6f}) can0 {i:03X}#{d.hex()}", frames)


def test_parts_in_subfolders_are_read_by_the_clock_and_other_files_are_named(tmp_path):
    written = capture(start_s=1.7e9)
    parts = [
        saved(tmp_path, candump(written[20 * n : 20 * n + 20]), name) for n, name in enumerate(["z/1", "b/9", "a"])
    ]
    saved(tmp_path, 'VERSION ""\n\nBO_ 256 Cells: 8 PACK\n', "pack.dbc")
    saved(tmp_path, "# The bench\nA line looks\nlike this:\n" + candump(written[:1]), "README.md")
    saved(tmp_path, candump(written), "report/published.log")
    saved(tmp_path, "{}", "report/summary.json")
    saved(tmp_path, candump(written), ".hidden")
    (tmp_path / "b/loop").symlink_to(tmp_path)
    frames, log = read(tmp_path)
    assert (plain(frames), log.paths) == (from_zero(written), parts)
    assert log.notes[0].endswith("pack.dbc, README.md, report/published.log, report/summary.json.")


@pytest.mark.parametrize("starts_s", [(0, 0, 0), (9, 2, 5)])
def test_parts_that_count_from_their_own_start_are_in_natural_order(tmp_path, starts_s):
    names = ["part1", "Part2", "part10"]
    for name, start_s in zip(names, starts_s, strict=True):
        saved(tmp_path, candump(capture(period_s=1, start_s=start_s)), name)
    assert [path.name for path in read(tmp_path)[1].paths] == names


def test_canhackers_minute_does_not_order_its_parts(tmp_path):
    for name, start_s in (("1", 50), ("2", 10)):
        lines = text_of("", lambda t, i, d: f"{t:06.3f} {i:X} {len(d)} {spaced(d)}", capture(start_s=start_s))
        saved(tmp_path, lines, name)
    assert [path.name for path in read(tmp_path)[1].paths] == ["1", "2"]


@pytest.mark.parametrize("content", ["", bytes(512), "Time,ID,Data\n", "base hex\n"], ids=range(4))
def test_an_empty_part_is_harmless_and_alone_is_refused(tmp_path, content):
    whole, empty = saved(tmp_path, candump(capture()), "1"), saved(tmp_path, content, "2")
    for given in ([tmp_path], [whole, empty]):
        frames, log = read(*given)
        assert (plain(frames), log.paths, len(log.notes)) == (capture(), [whole], 1)
    with pytest.raises(InputError, match=r"empty|no CAN frame"):
        read(empty)


def test_a_short_part_takes_its_unit_and_base_from_the_long_one(tmp_path):
    written = [*capture(), (2.0, 0x256, b"a"), (2.5, 0x256, b"b")]
    for name, frames in (("1", written[:-2]), ("2", written[-2:])):
        saved(tmp_path, text_of("time,id,data\n", lambda t, i, d: f"{t * 1e3:.0f},{i:X},{d.hex()}", frames), name)
    frames, log = read(tmp_path)
    assert plain(frames) == written
    assert [each.first_s for each in log.each_file()] == [0, 2]


def test_a_file_that_is_named_must_be_a_log(tmp_path):
    with pytest.raises(InputError, match="notes: not a CAN log"):
        read(saved(tmp_path, candump(capture())), saved(tmp_path, "words", "notes"))


def test_an_empty_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match="the folder is empty"):
        read(tmp_path)


def test_sessions_that_are_numbered_in_hexadecimal_keep_their_order(tmp_path):
    files = [saved(tmp_path, "", f"{number:08X}.TXT") for number in (9, 10, 16)]
    assert parts_of([tmp_path, files[0]], lambda path: True).paths == files
