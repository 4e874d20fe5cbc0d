"""The progress bar of a long call."""

from typing import Any

from tqdm import tqdm


def progress_bar(wanted: bool, **options: Any) -> Any:
    return tqdm(leave=False, disable=not wanted, **options)
