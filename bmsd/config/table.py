"""A decoded table in place of frames and a DBC. `[signals]` then names its columns."""

from typing import Literal

from bmsd.config.base import Section


class TableSettings(Section):
    """Whatever is left unset is worked out from the file."""

    time: str | None = None  # the heading of the time column
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = None
    decimal_mark: Literal["point", "comma"] | None = None
    date_order: Literal["day_first", "month_first"] | None = None
