"""Goals that bmsd misses. A test asserts what the docs promise, then names its goal, so each run lists the miss."""

import pytest


def goal(what, measured, at_most):
    """Ends the test as an expected failure while the goal is missed, so it comes last."""
    if not measured <= at_most:
        pytest.xfail(f"{what}: {measured:.3g}, for a goal of at most {at_most:.3g}")
