import json

import numpy as np
import pytest

from bmsd.config.root import load_config
from bmsd.core import Bms
from bmsd.files import shipped
from bmsd.records.stored import StoredState
from bmsd.replay.rewind import Rewind
from bmsd.replay.session import observing
from bmsd.results.recording import pack_row
from bmsd.sim.rig import Rig
from bmsd.sim.scenario import DEMO_CONFIG, load_scenario


def test_a_rewound_core_behaves_as_a_new_one_whatever_it_went_through():
    rig, ticks = Rig(*load_scenario(shipped.CONFIG / "scenarios/demo.toml")), []
    rig.run_until(lambda: ticks.append((rig.now_s, rig.received.copy())), 8)
    config = observing(load_config(DEMO_CONFIG))

    def run(bms, ticks):
        seen = [(bms.step(*tick).tobytes(), list(bms.snapshot.events), pack_row(bms.snapshot)) for tick in ticks]
        return repr(seen), json.dumps(bms.save())

    rewind = Rewind(used := Bms(config))
    run(used, [*ticks, *((8 + now_s, frames[:0]) for now_s, frames in ticks)])
    assert used.snapshot.faults.standing
    stored = StoredState(json.loads(json.dumps(used.save())), 100.0)
    rewind()
    used.restore(stored)
    assert run(used, ticks) == run(Bms(config, stored), ticks)


def test_state_of_an_unknown_kind_is_refused():
    with pytest.raises(TypeError, match="cannot rewind"):
        Rewind([np.zeros(2), iter([1, 2])])
