"""`bmsd.identify`"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from bmsd.config.cell_file import CellFile
from bmsd.errors import InputError, naming_files, wrong_kind
from bmsd.files.cycler.reader import read_test, source_of
from bmsd.files.paths import PathLike, path_of, refuse_to_overwrite
from bmsd.files.tables.options import read_options
from bmsd.files.tables.sheets import Columns, is_table
from bmsd.lab.identify import procedure
from bmsd.lab.identify.assembly import write_cell_file
from bmsd.lab.identify.report import write_report
from bmsd.results.progress import progress_bar


@dataclass(frozen=True, eq=False)
class IdentifyResult:
    cell: CellFile = field(repr=False)
    error_rms_v: float  # on rows that were left out of the fit
    next_test: str  # the one that would improve the model most
    notes: tuple[str, ...]  # what was assumed or left out, and what the tests could not determine


def identify(
    tests: PathLike | Columns | Iterable[PathLike | Columns],
    *,
    name: str | None = None,
    out: PathLike | None = None,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    positive: str | None = None,
    temperature_c: float | None = None,
    decimal_mark: str | None = None,
    progress: bool = False,
) -> IdentifyResult:
    """Make a cell file from tests of one cell: cyclers' files, DataFrames or dicts of columns.

    With `out`, the cell file is written there, and its report beside it. The arguments after it settle what is
    ambiguous in `tests`.
    """
    target = None if out is None else path_of(out, "out")
    if target is not None and target.suffix.lower() != ".toml":
        raise InputError(f"--out {target}: a cell file's name ends in .toml.")
    if not isinstance(name, str | None):
        raise wrong_kind("name", name, "text")
    options = read_options(columns, units, positive, temperature_c, decimal_mark)
    is_one = isinstance(tests, str) or is_table(tests) or not isinstance(tests, Iterable)
    sources = [source_of(test, "tests") for test in ([tests] if is_one else tests)]  # type: ignore[union-attr]
    if not sources:
        raise InputError("tests: there are none.")
    with naming_files(), progress_bar(progress, total=len(sources) + procedure.STEPS, desc="reading") as bar:
        if target is not None:
            files = (source for source in sources if isinstance(source, Path))
            refuse_to_overwrite(files, (target, target.with_suffix(".html")))
            target.parent.mkdir(parents=True, exist_ok=True)  # now, and not after minutes of fitting
        read = []
        for index, source in enumerate(sources):
            read.append(read_test(source, options, f"tests[{index}]"))
            bar.update()
        name = name or ("cell" if target is None else target.stem)
        identified = procedure.identify(read, name, lambda step: (bar.set_description(step), bar.update()))
        notes = [*(note for test in read for note in test.notes), *identified.placement.notes]
        if target is not None:
            write_cell_file(identified.cell, target)
            write_report(identified, notes, target.with_suffix(".html"))
    doubt = identified.cell.doubt
    notes += [f"The tests could not determine {what}." for what in doubt.undetermined]
    return IdentifyResult(identified.cell, identified.validation.rms_v, doubt.advice, tuple(notes))
