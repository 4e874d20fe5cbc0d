"""The pack and the drive that every benchmark uses."""

from bmsd.config.root import Config, load_config
from bmsd.files import shipped
from bmsd.sim.scenario import DEMO_CONFIG

CELLS = 96
DRIVE = {"phases": [{"kind": "drive", "trace": str(shipped.CONFIG / "scenarios/town-and-road.csv"), "duration_s": 1e5}]}


def bench_config(cells: int = CELLS) -> Config:
    config = load_config(DEMO_CONFIG)
    return config.model_copy(update={"pack": config.pack.model_copy(update={"series": cells})})
