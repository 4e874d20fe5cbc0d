import pytest

from bmsd.cli.main import COMMANDS
from bmsd.sim.scenario import DEMO_CONFIG


def test_help_lists_every_command_and_each_has_its_own(bmsd):
    assert all(name in bmsd("--help").stdout for name in COMMANDS)
    assert all(bmsd(name, "--help").returncode == 0 for name in COMMANDS)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["repaly"], "Did you mean `replay`"),
        (["replay", "none.log", "--config", DEMO_CONFIG, "--out", "out"], "none.log: No such file"),
        (["check", "--config", "README.md"], "README.md: not valid TOML"),
        (["init", "--dbc", "README.md", "--out", "out/x.toml"], "README.md: not a"),
        (["replay", "README.md", "--to-bus", "lo"], "--real-bus"),
        (["estimate", "README.md", "--cell", DEMO_CONFIG, "--out", "out"], "demo.toml: unknown key"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(bmsd, arguments, complaint):
    done = bmsd(*arguments)
    assert done.returncode == 2
    assert complaint in done.stderr
    assert done.stderr.count("\n") == 1


@pytest.mark.slow
def test_check_exposes_a_dbc_that_decodes_without_error_but_is_wrong(bmsd, recording, tmp_path):
    assert "bears the mapping out" in bmsd("check", "--config", DEMO_CONFIG, "--log", recording[0]).stdout
    wrong = tmp_path / "wrong.toml"
    wrong.write_text(
        DEMO_CONFIG.read_text().replace("[ratings]\n", "[ratings]\ndischarge_temperature_max_c = 10\n")
        + '[signals]\ncell_voltage = { scale = 0.00045 }\ncurrent = { positive = "charge" }\n'
    )
    printed = bmsd("check", "--config", wrong, "--log", recording[0]).stdout
    assert "The cell is known from laboratory tests" in printed
    assert "WARN  cell_sum_mismatch" in printed
    assert "WARN  current_sign_reversed" in printed
    assert "above `ratings.discharge_temperature_max_c` = 10" in printed
