"""The SQLite file that holds the saved state and the log book. docs/storage.md describes its format."""

import json
import sqlite3
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Final, NamedTuple

from bmsd.link.freeze_frame import FreezeFrame
from bmsd.link.identity import Moment
from bmsd.link.messages import State
from bmsd.link.odometer import Lifetime
from bmsd.records.events import EventKind

FORMAT_VERSION: Final = 1
FILE_NAME: Final = "bmsd.sqlite"
# An empty file, which even a full disk has room for. It stands while something may have been lost.
LOSS_MARK: Final = "state-lost"
_PACKS_KEPT: Final = 4
_DAMAGED_KEPT: Final = 2

_SCHEMA: Final = f"""
CREATE TABLE state (id INTEGER PRIMARY KEY, pack TEXT NOT NULL UNIQUE, document TEXT NOT NULL, crc32 INTEGER NOT NULL);
CREATE TABLE events (
    id INTEGER PRIMARY KEY, run TEXT NOT NULL, number INTEGER NOT NULL, time REAL NOT NULL,
    kind TEXT NOT NULL, name TEXT NOT NULL, severity TEXT NOT NULL, cell INTEGER, value REAL, peak REAL,
    duration_s REAL, detail TEXT NOT NULL, freeze_frame TEXT NOT NULL, black_box TEXT, UNIQUE (run, number)
);
CREATE INDEX events_by_name ON events (name, kind);
PRAGMA user_version = {FORMAT_VERSION};
"""


class DamagedError(sqlite3.DatabaseError):
    """The file opens, but does not hold what was written."""


class NewerFormatError(sqlite3.Error):
    """A later release wrote the file. It is left as it is."""


class Entry(NamedTuple):
    """A row of the log book. What is unknown is None."""

    run: str
    number: int  # within the run, so that a restarted monitor stores nothing twice
    time: float  # Unix time
    kind: str
    name: str
    severity: str
    cell: int | None  # counted from 1
    value: float | None
    peak: float | None
    duration_s: float | None
    detail: str
    freeze_frame: FreezeFrame
    black_box: str | None


class Store:
    """Methods raise OSError or sqlite3.Error; `is_damage` tells the errors that no retry will mend."""

    def __init__(self, directory: Path, read_only: bool = False) -> None:
        self.path = directory / FILE_NAME
        if not read_only and not self.path.exists():
            _create(self.path)
        self._connection = _connect(self.path, read_only)
        try:
            self._prepare(read_only)
        except sqlite3.Error:
            self.close()
            raise

    def close(self) -> None:
        self._connection.close()

    def verify(self) -> None:
        if (verdict := self._one("PRAGMA quick_check(1)")) != "ok":
            raise DamagedError(verdict.splitlines()[-1])
        self.entries(1)

    def states(self) -> list[State]:
        """One for each of the latest packs, newest first."""
        rows = self._connection.execute("SELECT CAST(document AS BLOB), crc32 FROM state ORDER BY id DESC")
        return [_state_from(*row) for row in rows.fetchall()]

    def entries(self, limit: int, faults_only: bool = False) -> list[Entry]:
        """The latest, newest first."""
        rows = self._connection.execute(
            f"SELECT {', '.join(Entry._fields)} FROM events WHERE kind = 'raised' OR NOT ? ORDER BY id DESC LIMIT ?",
            (faults_only, limit),
        )
        try:
            return [Entry._make((*row[:-2], json.loads(row[-2]), row[-1])) for row in rows.fetchall()]
        except (ValueError, TypeError) as error:
            raise DamagedError("a freeze frame is unreadable") from error

    def write(self, state: State | None, entries: Sequence[Entry], max_bytes: float) -> None:
        """All or nothing, and on the disk when this returns. The oldest entries make room beyond `max_bytes`."""
        with self._transaction():
            if state is not None:
                self._write_state(state)
            for entry in entries:
                self._write_entry(entry)
            while entries and self._used_bytes() > max_bytes and self._drop_oldest_entries():
                pass

    def _prepare(self, read_only: bool) -> None:
        version = self._one("PRAGMA user_version")
        if version > FORMAT_VERSION:
            raise NewerFormatError(f"it has format {version}, and this bmsd reads up to {FORMAT_VERSION}")
        if version < 1:
            raise DamagedError("it is empty, or not a bmsd store")
        if not read_only:
            for setting in ("journal_mode=WAL", "synchronous=FULL", "wal_autocheckpoint=200", "journal_size_limit=0"):
                self._connection.execute(f"PRAGMA {setting}")

    def _write_state(self, state: State) -> None:
        content = state._asdict() | {"saved": state.saved._asdict(), "lifetime": state.lifetime._asdict()}
        document = json.dumps(content, separators=(",", ":"))
        row = (state.pack, document, zlib.crc32(document.encode()))
        self._connection.execute("INSERT OR REPLACE INTO state (pack, document, crc32) VALUES (?, ?, ?)", row)
        self._connection.execute(
            "DELETE FROM state WHERE id NOT IN (SELECT id FROM state ORDER BY id DESC LIMIT ?)", (_PACKS_KEPT,)
        )

    def _write_entry(self, entry: Entry) -> None:
        inserted = self._connection.execute(
            f"INSERT OR IGNORE INTO events ({', '.join(Entry._fields)}) VALUES ({', '.join('?' * len(entry))})",
            (*entry[:-2], json.dumps(entry.freeze_frame), entry.black_box),
        )
        if inserted.rowcount and entry.kind == EventKind.CLEARED:
            self._connection.execute(
                "UPDATE events SET peak = ?, duration_s = ? WHERE duration_s IS NULL"
                " AND id = (SELECT max(id) FROM events WHERE name = ? AND kind = 'raised')",
                (entry.peak, entry.duration_s, entry.name),
            )

    def _drop_oldest_entries(self) -> int:
        oldest = "SELECT id FROM events ORDER BY id LIMIT 100"
        return self._connection.execute(f"DELETE FROM events WHERE id IN ({oldest})").rowcount

    def _used_bytes(self) -> int:
        pages = self._one("PRAGMA page_count") - self._one("PRAGMA freelist_count")
        return pages * self._one("PRAGMA page_size") - self._one("SELECT total(length(document)) FROM state")

    def _one(self, query: str) -> Any:
        return self._connection.execute(query).fetchone()[0]

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        self._connection.execute("BEGIN IMMEDIATE")
        with self._connection:
            yield


def is_damage(error: Exception) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    # Our queries are fixed, so a general error means that a table is not as we made it.
    damaged = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
    return isinstance(error, DamagedError | UnicodeDecodeError) or code in damaged


def set_aside(directory: Path) -> Path:
    """Keep a damaged store under another name, and return that."""
    (directory / LOSS_MARK).touch()
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    earlier = sorted(directory.glob("damaged-*.sqlite"), key=lambda path: path.stat().st_ctime_ns)
    names = (directory / f"damaged-{stamp}{suffix}.sqlite" for suffix in ("", *range(-2, -len(earlier) - 3, -1)))
    kept = next(name for name in names if name not in earlier)
    for suffix in ("-shm", "-wal", ""):
        if (part := directory / f"{FILE_NAME}{suffix}").exists():
            part.rename(f"{kept}{suffix}")
        for old in earlier[: 1 - _DAMAGED_KEPT]:
            Path(f"{old}{suffix}").unlink(missing_ok=True)
    return kept


def _create(path: Path) -> None:
    """The file takes its name only when it is whole, so that a kill cannot leave one that looks damaged."""
    draft = path.with_suffix(".new")
    for leftover in (draft, Path(f"{path}-wal"), Path(f"{path}-shm")):
        leftover.unlink(missing_ok=True)
    with closing(sqlite3.connect(draft)) as connection:
        connection.executescript(f"PRAGMA journal_mode=OFF; BEGIN; {_SCHEMA} COMMIT; PRAGMA journal_mode=WAL;")
    draft.rename(path)


def _connect(path: Path, read_only: bool) -> sqlite3.Connection:
    options = ""
    if read_only:
        # Without a write-ahead log nobody is writing, and a reader need not be allowed to make one.
        options = "?mode=ro" if Path(f"{path}-wal").exists() else "?immutable=1"
    return sqlite3.connect(path.absolute().as_uri() + options, uri=True, timeout=2.0, isolation_level=None)


def _state_from(document: bytes | None, checksum: int) -> State:
    if not document or zlib.crc32(document) != checksum:
        raise DamagedError("the saved state fails its checksum")
    content = json.loads(document)
    lifetime = Lifetime(**{name: value for name, value in content["lifetime"].items() if name in Lifetime._fields})
    return State(content["pack"], Moment(**content["saved"]), content["configuration"], lifetime, content["stages"])
