"""`bmsd.replay`"""

import math
from collections.abc import Iterable
from contextlib import ExitStack
from itertools import chain
from numbers import Real
from pathlib import Path

import can

from bmsd.config.root import Config, ConfigLike, config_of
from bmsd.errors import InputError, naming_files, wrong_kind
from bmsd.files.paths import PathLike, path_of, refuse_to_overwrite
from bmsd.logs.in_memory import AnyLog, open_log
from bmsd.replay.drafting import Drafted, drafted
from bmsd.replay.session import Session, within
from bmsd.replay.summary import Replayed, summarise
from bmsd.replay.tick_writer import PUBLISHED_FILE, TickWriter
from bmsd.results.progress import progress_bar
from bmsd.results.run_result import CELLS_FILE, PACK_FILE, SUMMARY_FILE, RunResult, as_json, write_summary

REPORT_FILE = "report.html"


def replay(
    log: PathLike | Iterable[PathLike] | Iterable[can.Message],
    config: ConfigLike | None = None,
    dbc: PathLike | Iterable[PathLike] | None = None,
    *,
    out: PathLike | None = None,
    start_s: float = 0.0,
    end_s: float | None = None,
    keep_tables: bool = True,
    progress: bool = False,
) -> RunResult:
    """Run a recorded log through the core, in observe mode.

    `log` is a CAN log or a decoded table, as one file, its parts or their folder, or else python-can's messages.
    `dbc` replaces the configuration's DBC. Without `config`, one is drafted, and `summary["guesses"]` lists its doubts.
    With `out`, the files of `bmsd replay` are written to that folder. Without `keep_tables`, `pack` and `cells` stay
    empty, and memory does not grow with the log.
    """
    window_s = _seconds(start_s, "start_s"), math.inf if end_s is None else _seconds(end_s, "end_s")
    folder = None if out is None else path_of(out, "out")
    with naming_files():
        if config is None:
            draft = drafted(log, dbc, folder)
            source, pack = open_log(log, draft.config)
        else:
            draft, (source, pack) = None, open_log(log, config_of(config, dbc))
        result, replayed = run_log(source, pack, folder, window_s, keep_tables, progress, draft)
        if folder is not None:
            from bmsd.replay.report import write_report  # only a report needs jinja2

            write_report(replayed, ", ".join(path.name for path in source.paths) or "messages", folder / REPORT_FILE)
    return result


def run_log(
    log: AnyLog,
    config: Config,
    out: Path | None,
    window_s: tuple[float, float] = (0.0, math.inf),
    keep_tables: bool = False,
    progress: bool = False,
    draft: Drafted | None = None,
) -> tuple[RunResult, Replayed]:
    """All of a replay but its report."""
    session, chosen = Session(config), within(log, *window_s)
    if (first := next(chosen, None)) is None:
        place = log.paths[0] if log.paths else "log"
        raise InputError(
            f"{place}: there is no {'row' if config.table else 'frame'} from {window_s[0]:g} to {window_s[1]:g} s."
        )
    if out is not None:
        names = PACK_FILE, CELLS_FILE, PUBLISHED_FILE, SUMMARY_FILE, REPORT_FILE
        refuse_to_overwrite(log.paths, (out / name for name in names))
        out.mkdir(parents=True, exist_ok=True)
    with ExitStack() as files, progress_bar(progress, total=log.size, unit="B", unit_scale=True) as bar:
        writer = TickWriter(config, log.first_s, out, keep_tables, files)
        session.on_tick, session.on_power_off = writer.on_tick, writer.on_power_off
        for frames in chain([first], chosen):
            session.feed(frames)
            bar.update(log.position - bar.n)
        session.finish()
        writer.flush()
    summary = summarise(session, log, writer, draft)
    result = RunResult(as_json(summary), writer.pack.columns(), writer.cells.columns())
    if out is not None:
        write_summary(out, result.summary)
    return result, Replayed(summary, session, writer.trends)


def _seconds(value: object, argument: str) -> float:
    if not isinstance(value, Real) or not float(value) >= 0:
        raise wrong_kind(argument, value, "a number of seconds into the log")
    return float(value)
