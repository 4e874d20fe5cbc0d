"""A text file of any length, a few megabytes of whole lines at a time."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import BinaryIO, Final, NamedTuple

from bmsd.errors import InputError, reason
from bmsd.files.text import marked_encoding

MAX_MEGABYTES: Final = 512  # of what has to be held whole
MAX_LINE_CHARACTERS: Final = 1_000_000
CHUNK_CHARACTERS: Final = 2**21
_READ_BYTES: Final = 2**16
_GZIP_MARK: Final = b"\x1f\x8b"
# Nothing marks these encodings, but a table about a battery has a word for time, voltage or current.
_TELLING_WORDS: Final = {
    "gb18030": "时间|电压|电流",
    "cp950": "時間|電壓|電流",
    "cp932": "時間|時刻|日時|電圧|電流",
    "cp949": "시간|전압|전류",
    "cp1251": "(?i)время|напряжение|дата",
}
_MOST_LINES_IN_A_FIELD: Final = 10
_OPENS_FIELD: Final = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*+$')
_CLOSES_FIELD: Final = re.compile(r'(?:[^"]|"")*+"(?:[,;\t|]|$)')


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """A byte that is no UTF-8 may come anywhere, and the file cannot be begun again."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("bmsd-windows", _as_windows)


class Chunk(NamedTuple):
    first: int  # line, counted from 0
    content: str | list[list[str]]  # lines of text, or a workbook's rows
    last: bool

    @property
    def lines(self) -> list[str] | list[list[str]]:
        return self.content.removesuffix("\n").split("\n") if isinstance(self.content, str) else self.content


class TableFile:
    """Can be read again and again."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.position = 0  # in bytes as stored
        self.cut_off = False  # its compressed data ended early
        self._piped: bytes | None = None
        with self.open() as file:
            if not path.is_file():
                self._piped = file.read(MAX_MEGABYTES * 2**20 + 1)
                self._refuse_beyond_limit(len(self._piped))
        with self.open() as file:
            self._gzipped = file.read(2) == _GZIP_MARK
            self.size = file.seek(0, io.SEEK_END)
        with closing(self._pieces()) as pieces:
            self.head = next(pieces, b"")

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        try:
            with self.path.open("rb") if self._piped is None else io.BytesIO(self._piped) as file:
                yield file
        except OSError as error:
            raise InputError(f"{self.path}: {reason(error)}.") from None

    def unpacked(self) -> bytes:
        self.refuse_if_large()
        return b"".join(self._pieces())

    def refuse_if_large(self) -> None:
        """Unpacking is far quicker than reading, so this comes first."""
        self._refuse_beyond_limit(self.size)
        if self._gzipped:
            size = 0
            for piece in self._pieces():
                self._refuse_beyond_limit(size := size + len(piece))

    def damaged(self) -> InputError:
        return InputError(f"{self.path}: the compressed file is damaged or cut off.")

    def chunks(self) -> Iterator[Chunk]:
        """Every line ends in a line feed, but an unfinished last one."""
        encoding = _encoding(self.head)
        decode = codecs.getincrementaldecoder(encoding)("bmsd-windows" if encoding == "utf-8" else "replace")
        decoder = io.IncrementalNewlineDecoder(decode, translate=True)
        held: list[str] = []
        first = characters = unended = 0
        for piece in self._pieces():
            text = decoder.decode(piece).replace("\0", "").replace("\ufeff", "").replace("\x1a", "")
            # Blank lines at the end stay with the last rows, among which totals are looked for.
            if characters >= CHUNK_CHARACTERS * (2 if text.isspace() or not text else 1):
                whole, rest = _split_between_rows("".join(held))
                yield Chunk(first, _with_fields_rejoined(whole), last=False)
                first, held, characters = first + whole.count("\n"), [rest], len(rest)
            if unended + len(text.partition("\n")[0]) > MAX_LINE_CHARACTERS:
                line = first + sum(each.count("\n") for each in held) + 1
                raise InputError(
                    f"{self.path}, line {line}: longer than {MAX_LINE_CHARACTERS:,} characters. Is this a table?"
                )
            unended = len(text) - text.rfind("\n") - 1 + (0 if "\n" in text else unended)
            held.append(text)
            characters += len(text)
        text = "".join(held) + decoder.decode(b"", final=True)
        yield Chunk(first, _with_fields_rejoined(text[: text.rfind("\n") + 1] if self.cut_off else text), last=True)

    def _pieces(self) -> Generator[bytes, None, None]:
        with self.open() as file:
            stream = gzip.GzipFile(fileobj=file) if self._gzipped else file
            piece = b""
            try:
                # In small steps, since a read that meets the cut returns nothing of what came before it.
                while part := stream.read1(_READ_BYTES):  # type: ignore[union-attr]
                    if len(piece := piece + part) >= _READ_BYTES:
                        self.position = file.tell()
                        yield piece
                        piece = b""
            except EOFError:
                self.cut_off = True
            except (zlib.error, gzip.BadGzipFile):
                raise self.damaged() from None
            self.position = file.tell()
            yield piece

    def _refuse_beyond_limit(self, size: int) -> None:
        if size > MAX_MEGABYTES * 2**20:
            raise InputError(f"{self.path}: larger than {MAX_MEGABYTES} MB. Split it, or export fewer columns.")


def held_whole(path: Path) -> TableFile:
    """For a reader that needs every row at once."""
    file = TableFile(path)
    file.refuse_if_large()
    if file.cut_off:
        raise file.damaged()
    return file


def _encoding(head: bytes) -> str:
    if marked := marked_encoding(head):
        return marked
    if "\ufffd" in head[:-3].decode("utf-8", "replace"):
        for encoding, words in _TELLING_WORDS.items():
            if re.search(words, head.decode(encoding, "replace")):
                return encoding
    return "utf-8"


def _split_between_rows(text: str) -> tuple[str, str]:
    """At a line end near the end that is not inside a quoted field."""
    end = last = text.rfind("\n") + 1
    inside = '"' in text and text.count('"', 0, end) % 2
    for _ in range(_MOST_LINES_IN_A_FIELD):
        if not inside and end:
            return text[:end], text[end:]
        start = text.rfind("\n", 0, max(end - 1, 0)) + 1
        inside, end = inside ^ text.count('"', start, end) % 2, start
    return text[:last], text[last:]


def _with_fields_rejoined(text: str) -> str:
    """A line break in a quoted field becomes a space. Empty lines follow, so that the rest keep their numbers.

    A quotation mark that is not soon closed, at the end of a field, is a stray, and swallows nothing.
    """
    if '"' not in text:
        return text
    lines = text.split("\n")
    for start in [index for index, line in enumerate(lines) if line.count('"') % 2]:
        end = start
        while lines[start].count('"') % 2 and _OPENS_FIELD.search(lines[start]):
            following = range(end + 1, min(end + 1 + _MOST_LINES_IN_A_FIELD, len(lines)))
            closing_line = next((index for index in following if '"' in lines[index].replace('""', "")), None)
            if closing_line is None or not _CLOSES_FIELD.match(lines[closing_line]):
                break
            lines[start] = " ".join([lines[start], *lines[end + 1 : closing_line + 1]])
            lines[end + 1 : closing_line + 1] = [""] * (closing_line - end)
            end = closing_line
    return "\n".join(lines)
