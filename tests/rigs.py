"""Four cells with a thermistor each, quick enough to run with the protection's kernels as plain Python."""

from bmsd.records.measurements import Request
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


def plugged_rig(scenario=None, **changes):
    rig = tiny_rig(scenario, closed=False, **changes)
    rig.plant.plugged = True
    assert rig.close(Request.CHARGE)
    return rig


def loaded_rig(scenario=None, load_a=50, **changes):
    """Driving, for long enough that the pack voltage has been learnt."""
    rig = tiny_rig(scenario, **merged(every(0.1), changes))
    rig.plant.load_a = load_a
    rig.run(4)
    return rig


def every(loop_s):
    return {"rates": {"loop_s": loop_s}}


def clear(rig, inspected=False):
    rig.snapshot.host.clear_requests += 1
    rig.snapshot.host.inspections += inspected
    rig.tick()


def heal(rig, keep=0):
    for fault in rig.plant.faults[keep:]:
        rig.remove(fault)
    rig.plant.transmitters.wire.corrupt_share = 0


def least_current_a(rig, duration_s):
    currents_a = []
    rig.run_until(lambda: currents_a.append(rig.plant.current_a), duration_s)
    return min(currents_a)


def commanded(rig):
    contactors = rig.snapshot.contactors
    return contactors.close_negative or contactors.close_precharge or contactors.close_positive


def details(rig):
    return "\n".join(event.detail for event in rig.events)


def turn_key(rig, duration_s, request=Request.DRIVE):
    rig.plant.request = Request.OFF
    rig.run(max(0.1, 2 * rig.step_s))
    rig.plant.request = request
    rig.run(duration_s)
