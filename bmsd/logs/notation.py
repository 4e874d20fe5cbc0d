"""How a CSV log writes its IDs and data: in hexadecimal or decimal, packed or byte by byte, or in base64."""

import ast
import base64
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Final

from bmsd.records.frames import ID_MASK, LARGEST_STANDARD_ID

_BETWEEN_BYTES: Final = re.compile(r"^x\||\.0\b|[\[\](){},;:|'\"-]")
_ID: Final = re.compile(r"(0x|\$|#)?([0-9a-f]+)(?:\.0|([hx]))?", re.IGNORECASE)
_ID_AS_A_POWER: Final = re.compile(r"([1-7])(?:[.,]0+)?E\+0?(\d)", re.IGNORECASE)
_PACKED: Final = re.compile(r"(?:0x)?(?:[0-9a-f]{2})+(?:\.0)?", re.IGNORECASE)
_PAIRS: Final = re.compile(r"\w\w(?: \w\w)*")
_BASE64: Final = re.compile(r"(?:[\w+/]{4})*[\w+/]{2}[\w+/=]{2}")
_MANY: Final = 24  # different values, of which one would have a letter if they were hexadecimal


def read_id(text: str, base: int) -> tuple[int, bool]:
    """The ID, and whether it is marked as extended."""
    if match := _ID.fullmatch(text):
        mark = (match[3] or "").lower()
        return int(match[2], 16 if match[1] or mark == "h" else base), mark == "x"
    if match := _ID_AS_A_POWER.fullmatch(text):  # a spreadsheet saves 1E3 as 1.00E+03
        return int(f"{match[1]}E{match[2]}", 16), False
    raise ValueError


def shown_id_base(texts: Sequence[str], extended: Sequence[bool]) -> int | None:
    """None where both readings are possible."""
    votes: Counter[int] = Counter()
    different = set()
    for text, is_extended in zip(texts, extended, strict=True):
        if not (match := _ID.fullmatch(text)):
            continue
        different.add(digits := match[2])
        if match[1] or match[3] in ("h", "H") or not digits.isdigit() or (digits[0] == "0" and len(digits) > 1):
            votes[16] += 1
        elif int(digits, 16) > ID_MASK or (not is_extended and int(digits) <= LARGEST_STANDARD_ID < int(digits, 16)):
            votes[10] += 1
    # One damaged line proves nothing.
    for base in (16, 10):
        if votes[base] > (len(texts) > 50):
            return base
    return 10 if len(different) >= _MANY else None


def likelier_id_base(texts: Sequence[str]) -> int:
    """People begin a block of IDs at a round hexadecimal number."""
    digits = {match[2] for text in texts if (match := _ID.fullmatch(text)) and match[2].isdigit()}
    return max((16, 10), key=lambda base: sum(int(each, base) % step == 0 for each in digits for step in (16, 256)))


def byte_words(text: str) -> list[str]:
    return _BETWEEN_BYTES.sub(" ", text).split()


def shown_byte_base(texts: Sequence[str]) -> int | None:
    words = Counter(word.lower() for text in texts for word in byte_words(text))
    hexadecimal = sum(n for word, n in words.items() if re.fullmatch(r"0x\w+|[0\da-f]?[a-f]|[a-f]\d|0\d", word))
    decimal = sum(n for word, n in words.items() if re.fullmatch(r"[012]\d\d", word))
    if hexadecimal or decimal:
        return 16 if hexadecimal >= decimal else 10
    return 10 if len(words) >= _MANY else None


def spaced_reader(base: int) -> Callable[[str], bytes]:
    def read(text: str) -> bytes:
        if base == 16 and _PAIRS.fullmatch(text):  # as in most logs, and much the quicker
            return bytes.fromhex(text)
        return bytes([int(word, base) for word in byte_words(text)])

    return read


def packed_reader(texts: Sequence[str]) -> Callable[[str], bytes] | None:
    """For a column that holds a frame's bytes as one word. None where they stand apart."""
    texts = [text for text in texts if text]

    def share(fits: Callable[[str], object]) -> float:
        return sum(bool(fits(text)) for text in texts) / max(len(texts), 1)

    if share(lambda text: text.startswith(("b'", 'b"', "bytearray("))) > 0.5:
        return _from_python
    if share(lambda text: len(byte_words(text)) > 1 or text.startswith("[")) > 0.1:
        return None
    # Zeros are AAAA in base64, which is hexadecimal too. Its padding is not.
    if share(_BASE64.fullmatch) > max(share(_PACKED.fullmatch), 0.5):
        return lambda text: base64.b64decode(text, validate=True)
    return lambda text: bytes.fromhex(text.lower().removeprefix("0x").removesuffix(".0"))


def _from_python(text: str) -> bytes:
    if not (
        match := re.fullmatch(
            r"""(?:bytearray\()?(b(['"])(?:\\x[0-9a-f]{2}|\\[\\'tnr]|(?!\2)[ -\[\]-~])*\2)\)?""", text
        )
    ):
        raise ValueError
    return bytes(ast.literal_eval(match[1]))
