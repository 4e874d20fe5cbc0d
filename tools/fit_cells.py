"""Fit the shipped cell files: `BMSD_DATA=... make cells`. Tests not named here are kept for scoring."""

import os
import sys
from pathlib import Path
from typing import NamedTuple

from bmsd.files import shipped
from bmsd.files.cycler.reader import ReadOptions, read_test
from bmsd.lab.identify.assembly import write_cell_file
from bmsd.lab.identify.procedure import Identified, identify


class Recipe(NamedTuple):
    name: str
    folder: str
    patterns: tuple[str, ...]
    source: str
    notes: str = ""


SIMULATED = "lg-m50-simulated"
RECIPES = {
    "panasonic-18650pf": Recipe(
        "Panasonic 18650PF (NCA)",
        "panasonic_18650pf",
        ("ocv_*", "hppc_*", "cycle[1-4]_*", "nn_*", "cap1c_new*"),
        "P. Kollmeyer, University of Wisconsin-Madison, doi:10.17632/wykht8y7tg.1, CC BY 4.0",
        "The cell aged during the tests, which ran from warm to cold, so the cold tables hold some ageing.",
    ),
    "lg-18650hg2": Recipe(
        "LG 18650HG2 (NMC)",
        "lg_18650hg2",
        ("ocv_*", "cap1c_*", "mixed[1-4]_*"),
        "P. Kollmeyer, C. Vidal, M. Naguib, M. Skells, McMaster University, doi:10.17632/cp3473x7xv.3, CC BY 4.0",
    ),
    "a123-lfp": Recipe(
        "A123 (LFP)",
        "a123_lfp",
        ("ocv_s1_*", "ocv_s3_*", *(f"dyn_s1_drive_{celsius}C*" for celsius in (-25, -5, 15, 45))),
        "G. L. Plett, University of Colorado Colorado Springs",
        "The tests record the chamber's temperature and not the cell's, so there are no thermal constants.",
    ),
}


def fitting_files(recipe: Recipe, data: Path) -> list[Path]:
    return [path for pattern in recipe.patterns for path in sorted((data / "cells" / recipe.folder).glob(pattern))]


def fit(recipe: Recipe, data: Path) -> Identified:
    tests = [read_test(path, ReadOptions()) for path in fitting_files(recipe, data)]
    return identify(tests, recipe.name, source=recipe.source, notes=recipe.notes)


def main() -> None:
    if "BMSD_DATA" not in os.environ:
        sys.exit("Set BMSD_DATA to the folder of measurements.")
    for stem in sys.argv[1:] or [*RECIPES, SIMULATED]:
        if stem == SIMULATED:
            from tools.dfn import fit_cell

            write_cell_file(fit_cell(), shipped.CELLS / f"{stem}.toml")
            continue
        identified = fit(RECIPES[stem], Path(os.environ["BMSD_DATA"]))
        write_cell_file(identified.cell, shipped.CELLS / f"{stem}.toml")
        print(stem, identified.validation)


if __name__ == "__main__":
    main()
