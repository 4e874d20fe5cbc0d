import random

import cantools
import numpy as np
import pytest

from bmsd.canbus.dbc import Catalogue, Located, fits, load_dbc
from bmsd.canbus.decode_plan import Reading, plan_for
from bmsd.canbus.decoder import decode_frames
from bmsd.canbus.sensors import Sensors
from bmsd.config.root import config_from, load_config
from bmsd.core import Bms
from bmsd.errors import InputError
from bmsd.files import shipped
from bmsd.records.frames import EXTENDED, empty_frames, frame, joined
from bmsd.records.measurements import Channels, Input
from tests.packs import SMALL_PACK, closed_rig, merged

HEADER = 'VERSION ""\nNS_ :\nBS_:\nBU_:\n'
CELLS = """BO_ 256 Cells: 6 X
 SG_ Mux M : 0|8@1+ (1,0) [0|0] "" X
 SG_ V1 m0 : 8|16@1+ (1,0) [0|0] "mV" X
 SG_ V2 m1 : 8|16@1+ (1,0) [0|0] "mV" X
 SG_ V2_ok m1 : 24|1@1+ (1,0) [0|0] "" X
BO_ 257 Amps: 4 X
 SG_ I : 0|16@1- (0.1,0) [0|0] "A" X
 SG_ Count : 16|4@1+ (1,0) [0|0] "" X
 SG_ Sum : 24|8@1+ (1,0) [0|0] "" X
"""


def config_for(tmp_path, signals, dbc=CELLS, **changes):
    (tmp_path / "pack.dbc").write_text(HEADER + dbc)
    content = {
        "mode": "observe",
        "dbc": "pack.dbc",
        "pack": {"series": 2},
        "signals": {"cell_voltage": "V{1..2}"} | signals,
    }
    return config_from(merged(merged(SMALL_PACK, content), changes), tmp_path / "pack.toml")


def assert_decodes_as_cantools(message, rng):
    signals = [signal for signal in message.signals if fits(message, signal)]
    readings = [
        Reading(Located(message, signal), slot, signal.scale, signal.offset) for slot, signal in enumerate(signals)
    ]
    plan, compared = plan_for(readings, len(signals))[0], 0
    for _ in range(30):
        data, channels = (
            bytes(rng.choice([0, 1, rng.randrange(256)]) for _ in range(message.length)),
            Channels.unmapped(len(signals)),
        )
        decode_frames(plan, channels, frame(0, message.frame_id, data, flags=EXTENDED * message.is_extended_frame))
        try:
            expected = message.decode(data, decode_choices=False)
        except cantools.database.DecodeError:
            continue
        values = np.array([expected.get(signal.name, np.nan) for signal in signals], np.float64)
        np.testing.assert_allclose(channels.value, np.where(np.isfinite(values), values, np.nan), rtol=1e-12, atol=1e-9)
        compared += 1
    return compared


@pytest.mark.parametrize("seed", range(4))
def test_random_layouts_decode_as_cantools_does(seed):
    rng = random.Random(seed)
    for _ in range(40):
        length, order, at, lines = rng.choice([1, 3, 8, 12, 64]), rng.randrange(2), 0, []
        multiplexed = length > 1 and rng.random() < 0.5
        while at + (bits := 1 if multiplexed and not at else rng.randint(1, min(64, 8 * length))) <= 8 * length:
            start = at if order else at // 8 * 8 + 7 - at % 8
            role = ("M" if not at else rng.choice(["", "m0", "m1"])) * multiplexed
            scaling = (
                "+ (1,0)" if role == "M" else f"{rng.choice('+-')} ({rng.uniform(-3, 3):.3f},{rng.randint(-99, 99)})"
            )
            lines.append(f' SG_ S{at} {role} : {start}|{bits}@{order}{scaling} [0|0] "" X\n')
            at += bits + rng.randrange(3)
        can_id = rng.choice([rng.randrange(2**11), 2**31 + rng.randrange(2**29)])
        database = cantools.database.load_string(f"{HEADER}BO_ {can_id} M: {length} X\n{''.join(lines)}", "dbc")
        assert assert_decodes_as_cantools(database.messages[0], rng)


def test_floats_and_nested_multiplexers_of_real_files_decode_as_cantools_does(data):
    names = (
        "floating_point",
        "issue_184_extended_mux_cascaded",
        "issue_184_extended_mux_multiple_values",
        "signed",
        "j1939",
    )
    for name in names:
        messages = load_dbc(data / f"can/cantools/{name}.dbc").messages
        assert sum(assert_decodes_as_cantools(message, random.Random(0)) for message in messages)


def test_every_real_dbc_loads(data):
    warned = {
        path.name for path in data.glob("can/*/*.dbc") if b"BO_ " in path.read_bytes() and Catalogue([path]).warnings
    }
    assert {"2024CAR.dbc", "imiev.dbc", "VW-GTE-HV-Battery.dbc", "EV-can_ZE1.dbc", "Orion_KSU.dbc"} <= warned
    assert "foxbms.dbc" not in warned


def test_a_flaw_matters_only_in_a_mapped_signal(tmp_path):
    flawed = CELLS + " SG_ Broken : 28|x@1+ (1,0) [0|0] X\n"
    assert Sensors(config_for(tmp_path, {"current": "I"}, flawed)).mapping.catalogue.warnings
    with pytest.raises(InputError, match=r"signals\.current: Amps\.Broken cannot be used: line 14"):
        Sensors(config_for(tmp_path, {"current": "Broken"}, flawed))


def test_only_valid_frames_refresh_a_signal_and_every_one_does(tmp_path):
    groups = [{"name": "V1", "invalid": 1234}, {"name": "V2", "valid_when": "*_ok=1"}]
    sensors = Sensors(config_for(tmp_path, {"cell_voltage": groups}))
    for time_s, data, times_s in (
        (1, "00a00f", [1, -np.inf]),
        (2, "00a00f0000000000", [2, -np.inf]),  # padded, and the same value again
        (3, "00d204", [2, -np.inf]),
        (4, "00ffff", [2, -np.inf]),
        (5, "01a00f00", [2, -np.inf]),
        (6, "01a00f01", [2, 6]),
        (7, "00a0", [2, 6]),
        (8, "09a00f01", [2, 6]),
    ):
        sensors.read(time_s, frame(time_s, 256, bytes.fromhex(data)))
        assert sensors.measured.cell_voltage.time_s.tolist() == times_s
    assert sensors.measured.frames_rejected == 2


def test_sign_scale_bus_counter_and_checksum(tmp_path):
    current = {"name": "I", "positive": "charge", "scale": 50, "unit": "mA", "bus": "second"}
    protected = {"Amps": {"counter": "Count", "checksum": "Sum", "algorithm": "sum"}}
    buses = {"first": {}, "second": {"channel": "can1"}}
    sensors = Sensors(config_for(tmp_path, {"current": current, "protected": protected}, buses=buses))
    sent = [("64000165", 0), ("64000165", 1), ("c80001c9", 1), ("c8000200", 1)]
    sensors.read(0, joined(frame(0, 257, bytes.fromhex(data), bus) for data, bus in sent))
    measured = sensors.measured
    assert measured.current_a == pytest.approx(-5)
    assert (measured.inputs.samples[Input.CURRENT], measured.counter_errors, measured.checksum_errors) == (1, 1, 1)


def test_no_frame_can_crash_the_loop():
    rig, rng = closed_rig(), np.random.default_rng(0)
    ids = [can_id for can_id, _ in rig.bms.sensors.wanted_ids(0)]
    for tick in range(500):
        frames = empty_frames(200)
        frames["time_s"], frames["can_id"] = rig.now_s + tick / 100, rng.choice(ids, 200)
        frames["flags"], frames["length"] = (
            rng.choice([0, 0, 0, *range(16)], 200),
            rng.choice([*range(9), 64, 255], 200),
        )
        frames["data"] = rng.integers(0, 256, (200, 64))
        rig.bms.step(rig.now_s + tick / 100, frames)
    assert rig.snapshot.measured.frames_rejected > 20_000
    assert np.isfinite(rig.snapshot.commands.discharge.current_a).all()


@pytest.mark.parametrize(
    ("signals", "changes", "complaint"),
    [
        ({"current": "Amps.J"}, {}, "signals.current: message Amps has no signal `J`"),
        ({"cell_voltage": "V{1..3}"}, {}, "no signal `V3`"),
        ({}, {"pack": {"series": 1}}, "matches 2 signals, but pack.series is 1"),
        ({"curent": "I"}, {}, "unknown key `signals.curent`. Did you mean `current`"),
        ({"current": "Count"}, {}, "has no unit in the DBC"),
        ({}, {"pack": {"cell": "a123-lpf"}}, "Did you mean `a123-lfp`"),
        ({}, {"ratings": {"cell_voltage_max_v": 4200}}, "ratings.cell_voltage_max_v: should be less"),
        ({}, {"format_version": 2}, "A newer bmsd"),
    ],
)
def test_a_wrong_configuration_names_its_place_and_cause(tmp_path, signals, changes, complaint):
    with pytest.raises(InputError, match=complaint):
        Bms(config_for(tmp_path, signals, **changes))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_configuration_saved_on_windows_is_the_same(tmp_path, encoding):
    original = shipped.CONFIG / "demo.toml"
    (tmp_path / "saved.toml").write_text("# 25 °C\n" + original.read_text(), encoding, newline="\r\n")
    assert load_config(tmp_path / "saved.toml").model_dump() == load_config(original).model_dump()
