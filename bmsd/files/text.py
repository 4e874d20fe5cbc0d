"""Text as people's editors and spreadsheets save it."""

import codecs
from pathlib import Path

from bmsd.errors import InputError

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_SNIFFED_BYTES = 4096


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes give away, by a byte-order mark or by UTF-16's zero bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    head = head[:_SNIFFED_BYTES]
    even_zeros, odd_zeros = head[0::2].count(0), head[1::2].count(0)
    if odd_zeros > 0.4 * len(head) > 10 * even_zeros:
        return "utf-16-le"
    if even_zeros > 0.4 * len(head) > 10 * odd_zeros:
        return "utf-16-be"
    return None


def decode_text(raw: bytes) -> str:
    """Decode as marked, else as UTF-8, else as Windows-1252. Every line then ends in a line feed."""
    if encoding := marked_encoding(raw):
        text = raw.decode(encoding, errors="replace")
    else:
        try:
            text = raw.decode("utf-8")
        except UnicodeDecodeError:
            text = raw.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def read_text(path: Path, max_megabytes: int) -> str:
    max_bytes = max_megabytes * 2**20
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
    if len(raw) > max_bytes:
        raise InputError(f"{path}: larger than the {max_megabytes} MB that this kind of file may have.")
    return decode_text(raw)
