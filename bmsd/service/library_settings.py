"""Settings for the control process that only count if they come before numpy and numba are imported."""

import os
import sys


def limit_library_footprint() -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # else it starts a thread for each CPU
    # numba and python-can load these if they can, which costs start-up time and memory that would be locked.
    for optional in ("scipy", "asammdf"):
        sys.modules.setdefault(optional, None)  # type: ignore[arg-type]
