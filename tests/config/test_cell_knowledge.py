import pytest

from bmsd.config.cell_doubt import Doubt
from bmsd.config.cell_file import load_cell_file
from bmsd.config.cell_knowledge import cell_knowledge
from tests.packs import small_pack

CURVE = [[0.1, 3.5], [0.5, 3.7], [0.9, 4.07]]
LEARNED = Doubt(basis="learned", undetermined=("the curve below 30%",), advice="Drive down to 10%.")


def known(doubt=None, **keys):
    pack = small_pack(pack=keys).pack
    file = load_cell_file(pack.cell)
    return cell_knowledge(pack, file.model_copy(update={"doubt": doubt or file.doubt}))


@pytest.mark.parametrize(
    ("keys", "level", "tone", "step"),
    [
        ({"cell": "generic-nca"}, "generic", "bad", "cell_capacity_ah"),
        ({"cell": "generic-nca", "cell_ocv": CURVE, "cell_resistance_ohm": 0.02}, "generic", "bad", "cell_capacity_ah"),
        ({"cell": "generic-nca", "cell_capacity_ah": 5}, "datasheet", "warning", "cell_resistance_ohm"),
        ({"cell": "lg-18650hg2", "cell_resistance_ohm": 0.02}, "datasheet", "warning", "cell_ocv"),
        ({"cell": "generic-nca", "cell_capacity_ah": 5, "cell_ocv": CURVE}, "curve", "good", "bmsd learn"),
        ({"cell": "lg-18650hg2"}, "laboratory", "good", ""),
    ],
)
def test_the_level_follows_from_the_keys_and_the_file(keys, level, tone, step):
    knowledge = known(**keys)
    assert (knowledge.level, knowledge.tone, knowledge.warnings) == (level, tone, ())
    assert step in knowledge.advice


def test_a_learned_file_speaks_for_itself():
    knowledge = known(LEARNED, cell="lg-18650hg2")
    assert knowledge[:1] + knowledge[3:] == ("learned", LEARNED.undetermined, LEARNED.advice, ())


def test_a_datasheet_key_that_was_left_beside_a_learned_file_is_pointed_out():
    knowledge = known(LEARNED, cell="lg-18650hg2", cell_capacity_ah=60)
    assert knowledge.level == "datasheet"
    assert "overridden by `pack.cell_capacity_ah`" in knowledge.warnings[0]
    assert "remove `pack.cell_capacity_ah`" in knowledge.advice


def test_a_cell_that_nobody_chose_is_pointed_out():
    assert "`pack.cell` is not set" in known().warnings[0]
