"""Small deliberate errors in the safety code, to see whether its tests notice: `make mutants`.

mutmut's trampolines cannot be compiled by numba, so this does the little that is needed itself. Each mutant is put
into a copy of the project, and meets the tests that run its line, the likeliest to notice first.
"""

import argparse
import ast
import copy
import itertools
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any, NamedTuple

import pytest
from coverage import CoverageData
from tqdm import tqdm

ROOT = Path(__file__).resolve().parent.parent
WORK = ROOT / "build/mutants"
KERNELS = ("bmsd/plausibility", "bmsd/protection")
CONTROL = ("charging", "charge_current", "charge_watch")
# The table is data, and the manual's copy of it would kill every mutant there without proving anything.
SOURCES = sorted(
    {*(path for package in (*KERNELS, "bmsd/control/contactors") for path in (ROOT / package).glob("*.py"))}
    - {ROOT / "bmsd/protection/fault_table.py", ROOT / "bmsd/protection/symptoms.py"}
    | {ROOT / f"bmsd/control/{name}.py" for name in CONTROL}
)
TESTS = (
    "tests/plausibility",
    "tests/protection",
    "tests/control/contactors",
    "tests/control/test_charger.py",
    "tests/control/test_charging.py",
    "tests/control/test_life_on_a_plug.py",
)
PYTEST = (sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-p", "tools.mutants", "-m", "not slow")
TARGET = 0.9
INTERPRETED = tuple(f"--interpret={package.replace('/', '.')}" for package in KERNELS)
_QUICK_S = 10.0  # of tests that meet a kernel's mutant interpreted, before it is worth compiling
_COMPILING_S = 300.0  # a mutant that takes this much longer than its tests did under coverage has hung

_SWAPS: dict[type, type] = {
    ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult, ast.And: ast.Or, ast.Or: ast.And,
    ast.BitOr: ast.BitAnd, ast.BitAnd: ast.BitOr,
    # `<` for `<=` is the same program wherever floats are compared, so each comparison is turned around.
    ast.Lt: ast.GtE, ast.LtE: ast.Gt, ast.Gt: ast.LtE, ast.GtE: ast.Lt, ast.Eq: ast.NotEq, ast.NotEq: ast.Eq,
    ast.Is: ast.IsNot, ast.IsNot: ast.Is, ast.In: ast.NotIn, ast.NotIn: ast.In,
}  # fmt: skip
_CALLS = {"min": "max", "max": "min", "any": "all", "all": "any"}


def _variants(node: ast.AST) -> Iterator[ast.AST]:
    def changed(**fields: Any) -> ast.AST:
        twin = copy.copy(node)
        vars(twin).update(fields)
        return twin

    match node:
        case ast.BinOp(op=op) | ast.AugAssign(op=op) | ast.BoolOp(op=op) if type(op) in _SWAPS:
            yield changed(op=_SWAPS[type(op)]())
        case ast.Compare(ops=[first, *rest]):
            yield changed(ops=[_SWAPS[type(first)](), *rest])
        case (
            ast.UnaryOp(op=ast.Not() | ast.USub(), operand=operand) | ast.Call(func=ast.Name(id="abs"), args=[operand])
        ):
            yield operand
        case ast.Call(func=ast.Name(id=name)) if name in _CALLS:
            yield changed(func=ast.Name(_CALLS[name], ast.Load()))
        case ast.Constant(value=bool(value)):
            yield ast.Constant(not value)
        case ast.Constant(value=int(value) | float(value)):
            yield ast.Constant(value + 1)
    if isinstance(node, ast.BoolOp):
        for lost in node.values:
            kept = [value for value in node.values if value is not lost]
            yield changed(values=kept) if len(kept) > 1 else kept[0]
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
        yield ast.Pass()


def _sites(tree: ast.Module) -> Iterator[tuple[int, ast.AST, ast.AST]]:
    """The line, node and replacement of every mutant in the bodies of functions, but for those that only set up."""
    for function in ast.walk(tree):
        if isinstance(function, ast.FunctionDef) and function.name not in ("__init__", "allocate", "of", "_memory"):
            for node in (inner for statement in function.body for inner in ast.walk(statement)):
                yield from ((node.lineno, node, variant) for variant in _variants(node))  # type: ignore[attr-defined]


class Mutant(NamedTuple):
    path: Path
    number: int
    line: int
    change: str


def mutants() -> Iterator[Mutant]:
    for path in SOURCES:
        for number, (line, node, variant) in enumerate(_sites(ast.parse(path.read_text()))):
            yield Mutant(path, number, line, f"{ast.unparse(node)}  ->  {ast.unparse(variant)}")


def _mutated_source(mutant: Mutant) -> str:
    tree = ast.parse(mutant.path.read_text())
    _, target, variant = list(_sites(tree))[mutant.number]

    class Swap(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            return variant if node is target else self.generic_visit(node)

    return ast.unparse(Swap().visit(tree))


# These two make this module a pytest plug-in.
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    if listing := os.environ.get("BMSD_MUTANT_TESTS"):
        by_name = {item.nodeid: item for item in items}
        items[:] = [by_name[name] for name in json.loads(Path(listing).read_text())]


def pytest_runtest_logreport(report: pytest.TestReport) -> None:
    if report.when == "call" and "BMSD_MUTANT_TESTS" not in os.environ and "PYTEST_XDIST_WORKER" not in os.environ:
        with (WORK / "durations").open("a") as file:
            file.write(json.dumps([report.nodeid, report.duration]) + "\n")


def _map_lines_to_tests() -> None:
    """Run the tests once, noting how long each takes and which lines it runs."""
    WORK.mkdir(parents=True, exist_ok=True)
    (WORK / "durations").write_text("")
    measured = [f"--cov={package}" for package in (*KERNELS, "bmsd/control")]
    command = [
        *PYTEST,
        "-n2",
        "--dist=worksteal",
        *TESTS,
        *INTERPRETED,
        *measured,
        "--cov-context=test",
        "--cov-report=",
    ]
    subprocess.run(command, cwd=ROOT, check=True, env=os.environ | {"COVERAGE_FILE": str(WORK / "coverage")})
    # The copies then find every kernel compiled, but for those that a mutant changes.
    subprocess.run([sys.executable, "-c", "from tests.packs import rig_for; rig_for()"], cwd=ROOT, check=True)


def _fail(folder: Path, tests: list[str], timeout_s: float, *flags: str) -> bool:
    (folder / "order.json").write_text(json.dumps(tests))
    command, environment = [*PYTEST, "-x", "--tb=no", *TESTS, *flags], os.environ | {"BMSD_MUTANT_TESTS": "order.json"}
    try:
        ended = subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, timeout=timeout_s)
    except subprocess.TimeoutExpired:
        return True
    if ended.returncode > pytest.ExitCode.TESTS_FAILED and ended.returncode != pytest.ExitCode.NO_TESTS_COLLECTED:
        raise RuntimeError(f"pytest ended with status {ended.returncode} in {folder}")
    return ended.returncode == pytest.ExitCode.TESTS_FAILED or ended.returncode < 0


def _judge() -> Callable[[Mutant], bool]:
    durations = dict(map(json.loads, (WORK / "durations").read_text().splitlines()))
    lines = CoverageData(str(WORK / "coverage"))
    lines.read()
    contexts = {path: lines.contexts_by_lineno(str(path)) for path in SOURCES}
    runners = {
        path: [{name.rpartition("|")[0] for name in names} for names in contexts[path].values()] for path in SOURCES
    }

    def is_killed(mutant: Mutant) -> bool:
        line = max((line for line in contexts[mutant.path] if line <= mutant.line), default=0)
        names = {name.rpartition("|")[0] for name in contexts[mutant.path].get(line, ())} & durations.keys()
        # A test that runs this module's rarer lines is about this module, and the likelier to notice.
        focus = {name: sum(1 / len(each) for each in runners[mutant.path] if name in each) for name in names}
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            for part in ("bmsd", "config", "dbc", "tests", "tools"):
                shutil.copytree(ROOT / part, folder / part)
            shutil.copy(ROOT / "pyproject.toml", folder)
            (folder / mutant.path.relative_to(ROOT)).write_text(_mutated_source(mutant))
            order = sorted(names, key=lambda name: (durations[name] / focus[name] ** 2, name))
            spent_s = itertools.accumulate(durations[name] for name in order)
            quick = [name for name, total_s in zip(order, spent_s, strict=True) if total_s < _QUICK_S]
            timeout_s = _COMPILING_S + sum(durations[name] for name in order)
            if mutant.path.parent.name != "control" and _fail(folder, quick, timeout_s, *INTERPRETED):
                return True
            return _fail(folder, order, timeout_s)

    return is_killed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sample", type=int, default=100, help="how many mutants to try")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="a part of the paths to mutate")
    parser.add_argument("--reuse", action="store_true", help="keep the last map from lines to tests")
    options = parser.parse_args()
    if not options.reuse:
        _map_lines_to_tests()
    every = [mutant for mutant in mutants() if options.only in str(mutant.path)]
    sample = random.Random(options.seed).sample(every, min(options.sample, len(every)))
    killed = 0
    with ThreadPool(os.cpu_count()) as pool:
        for mutant, is_killed in zip(
            sample, tqdm(pool.imap(_judge(), sample), total=len(sample), disable=None), strict=True
        ):
            killed += is_killed
            if not is_killed:
                print(f"survived: {mutant.path.relative_to(ROOT)}:{mutant.line}: {mutant.change}", flush=True)
    print(f"{killed} of {len(sample)} mutants killed, sampled from {len(every)}.")
    sys.exit(killed < TARGET * len(sample))


if __name__ == "__main__":
    main()
