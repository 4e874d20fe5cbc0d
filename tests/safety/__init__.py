"""Four cells with a thermistor each, quick enough to run with the protection's kernels as plain Python."""

from tests.packs import merged, rig_for

TINY = {
    "pack": {"series": 4},
    "signals": {"temperature": {"covers": [1, 2, 3, 4]}},
    "rates": {"loop_s": 0.02},
    "protection": {"startup_grace_s": 0.6},
}


def tiny_rig(scenario=None, closed=True, **changes):
    rig = rig_for(scenario, **merged(TINY, changes))
    if closed:
        assert rig.close()
    else:
        rig.run(1.0)
    return rig
