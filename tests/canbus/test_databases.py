"""SYM, KCD and ARXML, and several databases at once."""

from operator import attrgetter

import numpy as np
import pytest

from bmsd.canbus.dbc import Catalogue
from bmsd.canbus.sensors import Sensors
from bmsd.errors import InputError
from bmsd.records.frames import frame, joined
from tests.packs import small_pack

DBC = """VERSION ""
BO_ 256 Cells: 5 X
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" X
 SG_ Volts m0 : 8|16@1+ (0.001,0) [0|0] "V" X
 SG_ Heat : 31|16@0- (0.1,0) [0|0] "°C" X
SG_MUL_VAL_ 256 Volts Page 0-1;
"""
SYM = """FormatVersion=6.0 // Do not edit this line!
{SIGNALS}
Sig=Heat signed 16 -m /u:°C /f:0.1
{SEND}
[Cells]
ID=100h
Len=5
Mux=Page 0,8 0
Var=Volts unsigned 8,16 /u:V /f:0.001
Sig=Heat 24
[Cells]
Len=5
Mux=Second 0,8 1
Var=Volts unsigned 8,16 /u:V /f:0.001
Sig=Heat 24"""
OLD_SYM = """FormatVersion=5.0 // Do not edit this line!
Title="Pack"
{ENUMS}
enum State(0="off",
  1="on")
{RECEIVE}
[Cells]
ID=100h // from the boards
DLC=5
Mux=Page 0,8 00h
Var=Volts unsigned 8,16 /u:V /f:1E-003 /ln:"a // b /f:7"
Var=Heat signed 24,16 -m /u:"°C" /f:.1 // -m
[Cells]
DLC=5
Mux=Second 0,8 1
Var=Volts unsigned 8,16 /u:V /f:0.001
Var="Not this" unsigned 24,x
[Broken]
ID=zz
Var=Lost bit 0,1
"""
_VOLTS = '<Signal name="Volts" offset="8" length="16"><Value slope="0.001" unit="V"/></Signal>'
_KCD_MESSAGE = f"""<Message id="0x100" name="Cells" length="5"><Multiplex name="Page" offset="0" length="8">
<MuxGroup count="0">{_VOLTS}</MuxGroup><MuxGroup count="1">{_VOLTS}</MuxGroup></Multiplex>
<Signal name="Heat" offset="24" length="16" endianess="big"><Value type="signed" slope="0.1" unit="°C"/></Signal>
</Message>"""
KCD = f"""
<?xml version="1.0" encoding="UTF-8"?><NetworkDefinition xmlns="http://kayak.2codeornot2code.org/1.0">
<Bus name="a">{_KCD_MESSAGE}</Bus><Bus name="b">{_KCD_MESSAGE}</Bus></NetworkDefinition>"""


def element(tag, name, *content):
    return f"<{tag}><SHORT-NAME>{name}</SHORT-NAME>{''.join(content)}</{tag}>"


def nested(path, *content):
    tags = path.split("/")
    return "".join([*(f"<{tag}>" for tag in tags), *content, *(f"</{tag}>" for tag in reversed(tags))])


def arxml():
    def reference(tag, kind, name):
        return f'<{tag} DEST="{kind}">/P/{name}</{tag}>'

    order = nested("PACKING-BYTE-ORDER", "MOST-SIGNIFICANT-BYTE-LAST")
    to_frame = reference("FRAME-REF", "CAN-FRAME", "Cells"), nested("IDENTIFIER", "256")
    triggering = nested("FRAME-TRIGGERINGS", element("CAN-FRAME-TRIGGERING", "T", *to_frame))
    channels = "CAN-CLUSTER-VARIANTS/CAN-CLUSTER-CONDITIONAL/PHYSICAL-CHANNELS"
    to_pdu = element("PDU-TO-FRAME-MAPPING", "M", reference("PDU-REF", "I-SIGNAL-I-PDU", "Pdu"))
    placed = reference("I-SIGNAL-REF", "I-SIGNAL", "Volts"), order, nested("START-POSITION", "8")
    signals = nested("I-SIGNAL-TO-PDU-MAPPINGS", element("I-SIGNAL-TO-I-PDU-MAPPING", "S", *placed))
    elements = nested(
        "ELEMENTS",
        element("CAN-CLUSTER", "Bus", nested(channels, element("CAN-PHYSICAL-CHANNEL", "C", triggering))),
        element("CAN-FRAME", "Cells", nested("FRAME-LENGTH", "5"), nested("PDU-TO-FRAME-MAPPINGS", to_pdu)),
        element("I-SIGNAL-I-PDU", "Pdu", nested("LENGTH", "5"), signals),
        element("I-SIGNAL", "Volts", nested("LENGTH", "16")),
    )
    packages = nested("AR-PACKAGES", element("AR-PACKAGE", "P", elements))
    return f'<AUTOSAR xmlns="http://autosar.org/schema/r4.0">{packages}</AUTOSAR>'


def written(tmp_path, files, encoding="utf-8"):
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding, newline="\r\n")
    return [tmp_path / name for name in files]


def read(paths, series=2, **signals):
    signals = signals or {"cell_voltage": "Page={0..1}:Volts", "temperature": "Heat"}
    sensors = Sensors(small_pack(mode="observe", dbc=paths, pack={"series": series}, signals=signals))
    return sensors.read(0, joined(frame(0, 256, bytes.fromhex(data)) for data in ("00740effce", "01d80effce")))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "files",
    [
        {"pack.sym": SYM},
        {"pack.SYM": OLD_SYM},
        {"pack.kcd": KCD},
        {"pack.dbc": SYM},
        {"pack.xml": KCD},
        {"a.dbc": DBC, "b.dbc": DBC, "c.kcd": KCD},
        {"a.dbc": DBC, "b.dbc": DBC.replace("Cells", "Zellen")},
        {"a.dbc": DBC.replace("Heat", "Spare"), "b.dbc": DBC},
    ],
    ids=" ".join,
)
def test_every_format_and_every_repeat_gives_the_same_readings(tmp_path, files, encoding):
    measured = read(written(tmp_path, files, encoding))
    np.testing.assert_allclose([*measured.cell_voltage.value, *measured.temperature.value], [3.7, 3.8, -5])


def test_arxml_is_read(tmp_path):
    measured = read(written(tmp_path, {"system.txt": arxml()}), 1, cell_voltage={"name": "Volts", "unit": "mV"})
    assert measured.cell_voltage.value == pytest.approx([3.8])


def test_a_repeated_message_keeps_both_of_its_names(tmp_path):
    catalogue = Catalogue(written(tmp_path, {"a.dbc": DBC, "b.dbc": DBC.replace("Cells", "Zellen")}))
    assert catalogue.locate("Zellen.Heat") == catalogue.locate("Cells.Heat")


def test_two_definitions_of_a_signal_matter_only_if_it_is_mapped(tmp_path):
    paths = written(tmp_path, {"a.dbc": DBC, "b.dbc": DBC.replace("(0.1,0)", "(0.5,0)")})
    assert read(paths, cell_voltage="Page={0..1}:Volts").cell_voltage_max_v == pytest.approx(3.8)
    with pytest.raises(InputError, match=r"Cells\.Heat cannot be used: it has two definitions"):
        read(paths)


def test_a_flaw_in_a_symbol_file_is_named_by_its_line(tmp_path):
    catalogue = Catalogue(written(tmp_path, {"pack.sym": OLD_SYM}))
    assert [message.name for message in catalogue.messages] == ["Cells"]
    for name, line in (("Not_this", 17), ("Broken.Lost", 19)):
        with pytest.raises(ValueError, match=f"line {line} of pack.sym"):
            catalogue.locate(name)


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("pack.kcd", KCD[:300], "not a usable KCD file: .*line"),
        ("pack.arxml", "", "not a usable ARXML file"),
        ("pack.sym", "FormatVersion=6.0 //", "this SYM file defines no CAN message"),
        ("pack.sym", SYM.replace("100h", "000h-1FFFFFFFh"), "its ranges span more than"),
        ("pack.cdd", "<CANDELA/>", "not a DBC file.*SYM, KCD or ARXML"),
    ],
    ids=range(5),
)
def test_a_file_that_cannot_be_read_is_refused_by_name(tmp_path, name, text, said):
    with pytest.raises(InputError, match=f"{name}: .*{said}"):
        Catalogue(written(tmp_path, {name: text}))


def test_a_teams_symbol_file_reads_the_same_when_it_has_to_be_rewritten(tmp_path, data):
    of_signal = attrgetter("name", "start", "length", "byte_order", "is_signed", "is_float", "scale", "offset")

    def layouts(catalogue):
        return {
            (attrgetter("frame_id", "is_extended_frame", "length")(message), of_signal(each), each.unit or None)
            for message in catalogue.messages
            for each in message.signals
        }

    path = data / "can/teams/hytech.sym"
    older = Catalogue(written(tmp_path, {"old.sym": path.read_text().replace("Version=6.0", "Version=5.0")}))
    assert "read for its messages and signals alone" in older.warnings[0]
    assert layouts(older) == layouts(Catalogue([path]))
