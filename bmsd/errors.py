"""The one error that users see."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(Exception):
    """Bad input. The message names the file, the place and the cause; the command exits with status 2."""


@contextmanager
def naming_files() -> Iterator[None]:
    """A file that cannot be read or written is bad input too."""
    try:
        yield
    except OSError as error:
        if error.filename is None:
            raise
        raise InputError(f"{error.filename}: {error.strerror}.") from None


def wrong_kind(argument: str, value: object, wanted: str) -> InputError:
    shown = " ".join(repr(value).split())
    return InputError(f"{argument}: should be {wanted}, not {type(value).__name__} {shown:.60}.")


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that names the closest known word, with a leading space, or nothing."""
    by_folded = {name.casefold(): name for name in known}
    close = get_close_matches(word.casefold(), by_folded, n=1)
    return f" Did you mean `{by_folded[close[0]]}`?" if close else ""


def reason(error: Exception) -> str:
    return os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error)
