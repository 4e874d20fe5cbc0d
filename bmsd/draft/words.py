"""What the words in a signal's name mean. `BMS_packTMin` is of the BMS, of the pack, a temperature, and the lowest."""

import functools
import re
import unicodedata
from enum import Flag, auto
from typing import Final, NamedTuple


class Word(Flag):
    VOLTAGE = auto()
    CURRENT = auto()
    TEMPERATURE = auto()
    CELL = auto()
    PAGE = auto()  # some of a module's cells
    MODULE = auto()
    PACK = auto()
    BMS = auto()
    SHUNT = auto()
    LINK = auto()  # the far side of the contactors
    LOWEST = auto()
    HIGHEST = auto()
    AVERAGE = auto()
    INDEX = auto()
    FRAME = auto()
    DIRECTION = auto()
    CHARGE = auto()
    DISCHARGE = auto()
    VARIANT = auto()  # the reading, but not as it was measured
    SETTING = auto()
    DERIVED = auto()
    DIAGNOSIS = auto()
    LOW_VOLTAGE = auto()
    OTHER_DEVICE = auto()
    VEHICLE = auto()  # a controller, whose own battery is the 12 V one
    ELECTRONICS = auto()
    FILLER = auto()


NO_WORD: Final = Word(0)
QUANTITY: Final = Word.VOLTAGE | Word.CURRENT | Word.TEMPERATURE
EXTREME: Final = Word.LOWEST | Word.HIGHEST
FLOWS: Final = Word.CHARGE | Word.DISCHARGE
OF_BATTERY: Final = Word.CELL | Word.MODULE | Word.PACK | Word.BMS

_VOCABULARY: Final = {
    Word.VOLTAGE: "v u mv volt voltage vol vlt vtg vdc udc spannung tension tensao tensione voltaje spanning 电压",
    Word.CURRENT: "i ma current curr cur crnt amp ampere amperage idc strom courant corriente corrente stroom 电流",
    Word.TEMPERATURE: "t temp tmp temperature temperatur temperatura temperatuur therm thermistor thermocouple ntc"
    " degc celsius 温度",
    Word.CELL: "cell cel bcell monomer brick tap zell zelle zellen cellule celda cella celula 单体 电芯",
    Word.VOLTAGE | Word.CELL: "cv vc",
    Word.PAGE: "group grp page block row",
    Word.MODULE: "module modul mod segment seg stack bank node slave cmu cmc csc lmu bmb afe ltc 模组",
    Word.PACK: "pack batt bat batter battery batterie bateria accu akku accumulator hv hvb ts tractive total tot sum"
    " summed gesamt main string ess ress hves hvess traction 总 电池",
    Word.BMS: "bms bmu bmc ams bps bcu becm lb lbc sme acc acu orion",
    Word.SHUNT: "shunt ivt isa lem cab hall meter",
    Word.LINK: "bus link precharge vehicle output out input terminal",
    Word.LOWEST: "min minimum low lowest lo coldest weakest mini minimal minimale minima minimo"
    " niedrigste kleinste laagste 最低 最小",
    Word.HIGHEST: "max maximum high highest hi hottest strongest maxi maximal maximale maxima maximo"
    " massima massimo hoechste hochste groesste hoogste 最高 最大",
    Word.AVERAGE: "avg ave average mean mittel 平均",
    Word.INDEX: "id idx index no nr num number mux multiplexer multiplexor select selector position location loc addr"
    " address nummer numero indice indeks 号",
    Word.FRAME: "frame msg message packet seq sequence",
    Word.DIRECTION: "direction dir sign polarity richtung vorzeichen sentido direccion verso",
    Word.CHARGE: "charge charging chg chrg regen laden carga carica",
    Word.DISCHARGE: "discharge discharging dischg dischrg dchg dchrg dsg entladen decharge descarga scarica ontladen",
    Word.VARIANT: "raw adc adjusted adj corrected compensated filtered filt smooth smoothed debug dbg redundant backup"
    " secondary synth analog ain gpio int last prev",
    Word.SETTING: "limit lim target threshold thresh thres request req cmd command set setpoint allowed allowable"
    " available avail nominal rated config conf cfg cutoff dcl ccl demand desired calibration cal gain offset ref"
    " reference soll",
    Word.DERIVED: "delta diff difference range spread deviation dev std imbalance drop rise rate open ocv oc resistance"
    " res ir impedance balance balancing bal bleed soc soh capacity power energy est estimated estimate model predicted"
    " hist history rms peak ripple integrated ah wh pct percent count counter cnt age time timestamp timeout cycle"
    " populated",
    Word.DIAGNOSIS: "fault error err flag warn warning alarm alert diag dtc over under valid invalid crc checksum test",
    Word.LOW_VOLTAGE: "lv glv lvb lvbms lvs aux auxiliary supp supplemental supplementary supply ibs vcc vdd starter"
    " accessory ignition keyswitch logic rail ebs sli nv niedervolt bordnetz",
    Word.OTHER_DEVICE: "motor mot mc mcu inv inverter igbt phase stator rotor charger obc evse chademo elcon dcdc dcc"
    " converter mppt solar pv panel grid ac pump fan hvac heater ptc compressor coolant water oil air inlet outlet"
    " radiator chiller ambient amb outside environment chamber cabin interior tire tyre tpms ttpms wheel brake"
    " steering pedal throttle apps load fuel engine exhaust gearbox pdu pdm coil hvil imd iso isolation insulation"
    " chassis gps imu light lamp alternator 电机",
    Word.VEHICLE: "vcu ecu ecm bcm pcm body dash dashboard display telemetry logger daq",
    Word.ELECTRONICS: "ic chip die pcb pcba board internal cpu asic fet mos mosfet heatsink resistor fuse busbar"
    " contactor relay connector master onboard itmp platine platinen leiterplatte",
    Word.FILLER: "value val data meas measured measurement reading actual act inst instant instantaneous present result"
    " sensor sens probe channel ch status state stat info level tx dc of deg ext external detailed the is ist",
}
_MEANINGS: Final = {word: meaning for meaning, words in _VOCABULARY.items() for word in words.split()}
# These tell the members of a family apart, as numbers do.
_ORDINAL: Final = re.compile(r"\d+|[a-h]|front|rear|left|right")
_HEX: Final = re.compile(r"(?<![A-Za-z])0?[xX][0-9A-F]{2,}(?![a-z])")
_ACCENTS: Final = re.compile("[\u0300-\u036f]")
# Neither is an extreme.
_HIGH_VOLTAGE: Final = re.compile(r"high[ _]?volt(age)?[ _]?(?=batt|accu|system|bus)", re.IGNORECASE)
_HIGH_RESOLUTION: Final = re.compile(r"(?i:hi(gh)?[ _]?res(olution)?)(?![a-z])")
_MILLI: Final = re.compile(r"(?<![A-Za-z])m[VA](?![a-z])")
# Where capitals meet small letters, the last capital belongs to either: `HVBatt`, but `BMSmin`.
_CASES: Final = (re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+"), re.compile(r"[A-Z]{2,}|[A-Z]?[a-z]+|[A-Z]"))
_RUNS: Final = re.compile("|".join([r"[A-Za-z]+|\d+", *(word for word in _MEANINGS if not word.isascii())]))
_SUPPLY: Final = re.compile(
    r"(?<!\d)(12|24|5)[ _]?v(?![a-z]*ge)|3v3|kl(emme)?[ _]?(15|30)|(?<![a-z])t30|lead[ _]?acid"
    r"|(service|low[ _]?volt(age)?)[ _]?batt|batt(ery)?[ _]?12(?!\d)",
    re.IGNORECASE,
)
_LETTERED: Final = re.compile(r".*[a-z]{3}[A-H]")  # `CellA` is not the Italian `cella`
_MISSPELT: Final = (
    (re.compile(r"temp[aer]{2,4}t?(u?re?s?)?"), "temperature"),
    (re.compile(r"th?erm[aio]st[eo]rs?"), "thermistor"),
    (re.compile(r"cur+[ae]nts?"), "current"),
    (re.compile(r"vol[at]{1,2}ges?"), "voltage"),
    (re.compile(r"inv[fr]?[lr]"), "inverter"),
)
_LONGEST_WORD: Final = 40


class Name(NamedTuple):
    meaning: Word
    stem: tuple[str, ...]  # the words without numbers, which a family shares
    numbered: bool
    unknown: int  # how many words mean nothing here


@functools.lru_cache(maxsize=8192)
def name_of(text: str) -> Name:
    words = words_in(text)
    stem = tuple(word for word in words if not _ORDINAL.fullmatch(word))
    numbers = sum(word.isdigit() for word in words)
    meaning = letters = NO_WORD
    for word, following in zip(words, [*words[1:], ""], strict=False):
        found = _MEANINGS.get(word, NO_WORD)
        if found is Word.ELECTRONICS and following.isdigit() and numbers > 1:
            found = Word.MODULE  # `Board2_Temp5` is on the cells that board 2 watches
        if len(word) == 1:
            letters |= found
        else:
            meaning |= found
    # A lone letter names the quantity only where no word does.
    meaning |= NO_WORD if meaning & QUANTITY else letters
    return Name(meaning, stem, len(stem) < len(words), sum(len(word) > 1 and word not in _MEANINGS for word in stem))


def names_a_supply(text: str) -> bool:
    """`Batt12V` does. So does `Cell12V`, so ask it of every name in a family."""
    return bool(_SUPPLY.search(text))


def words_in(text: str) -> list[str]:
    words = []
    text = _HIGH_RESOLUTION.sub(" ", _HIGH_VOLTAGE.sub(" HV ", text))
    text = text if text.isascii() else _ACCENTS.sub("", unicodedata.normalize("NFD", text))
    for run in _RUNS.findall(_MILLI.sub(lambda unit: unit[0].lower(), _HEX.sub(" ", text))):
        if not run.isascii() or run.isdigit():
            words.append(run)
        elif not _LETTERED.fullmatch(run) and (whole := _known(run.lower())):
            words.append(whole)
        else:
            splits = ([word for part in case.findall(run) for word in _unglued(part.lower())] for case in _CASES)
            words += max(splits, key=lambda split: sum(len(word) ** 2 for word in split if word in _MEANINGS))
    return words


def natural(text: str) -> list[tuple[str, int]]:
    """An order in which `Cell9` comes before `Cell10`."""
    return [("", int(word[:18])) if word.isdigit() else (word, 0) for word in words_in(text)]


def _known(word: str) -> str | None:
    """The vocabulary's form of a word that may be a plural, or misspelt."""
    if word in _MEANINGS:
        return word
    if len(word) > 3 and word[-1] == "s" and word[:-1] in _MEANINGS:
        return word[:-1]
    return next((meant for pattern, meant in _MISSPELT if pattern.fullmatch(word)), None)


def _unglued(text: str) -> tuple[str, ...]:
    """`cellvoltage`, `vbat` and `celltempa` are split, but only if every part is a word."""
    if len(text) > _LONGEST_WORD or (parts := _parts(text)):
        return (text,) if len(text) > _LONGEST_WORD else parts
    if text[0] in "vuit" and (parts := _parts(text[1:])):
        return text[0], *parts
    if text[-1] in "vuitab" and len(text) > 4 and (parts := _parts(text[:-1])):
        return *parts, text[-1]
    return (text,)


@functools.lru_cache(maxsize=8192)
def _parts(text: str) -> tuple[str, ...]:
    if len(text) > 1 and (whole := _known(text)):
        return (whole,)
    for cut in range(len(text) - 2, 1, -1):
        if (first := _known(text[:cut])) and len(text) > 4 and (rest := _parts(text[cut:])):
            return first, *rest
    return ()
