"""Every single fault, in every situation, on NCA and LFP: `make sweep`. It rewrites docs/single-faults.md."""

import argparse
import sys
from collections import defaultdict
from collections.abc import Sequence
from multiprocessing import Pool

from tqdm import tqdm

from bmsd.sim.injected_faults import Injection
from tools.pages import DOCS, replace_block, table
from tools.trials import (
    BEYOND_SOFTWARE,
    CHEMISTRIES,
    SITUATIONS,
    Outcome,
    complaint,
    describe,
    run_trial,
    single_faults,
)

PAGE = DOCS / "single-faults.md"
Trial = tuple[str, str, list[Injection]]


def trials() -> list[Trial]:
    return [(each, situation, [fault]) for fault in single_faults() for situation in SITUATIONS for each in CHEMISTRIES]


def _heading(fault: Injection) -> str:
    if fault.signal is None:
        return f"`{fault.kind}`" + (f", {fault.relay}" if fault.relay else ", all" * fault.kind.startswith("frames"))
    how = (
        "frames lost" if fault.kind.startswith("frames") else "no value" if fault.kind.endswith("invalid") else "wrong"
    )
    return f"`{fault.signal}`, {how}"


def _verdict(situation: str, outcomes: Sequence[Outcome]) -> str:
    if harms := sorted({harm for outcome in outcomes for harm in outcome.harms}):
        return f"**{', '.join(harms)}**"
    if not all(outcome.usable for outcome in outcomes):
        return "**out of use**"
    stopped = sum(not outcome.went_on for outcome in outcomes)
    if not SITUATIONS[situation].request:
        return "unharmed"
    return (
        "goes on" if not stopped else "stops" if stopped == len(outcomes) else f"stops in {stopped} of {len(outcomes)}"
    )


def _write_page(every: Sequence[Trial], outcomes: Sequence[Outcome]) -> None:
    rows: dict[str, dict[str, list[Outcome]]] = defaultdict(lambda: defaultdict(list))
    for (_, situation, [fault]), outcome in zip(every, outcomes, strict=True):
        rows[_heading(fault)][situation].append(outcome)
    of_signals = {_heading(fault) for _, _, [fault] in every if fault.signal}
    for block, headings in (
        ("signals", sorted(of_signals)),
        ("others", [row for row in rows if row not in of_signals]),
    ):
        verdicts = [(heading, *(_verdict(*each) for each in rows[heading].items())) for heading in headings]
        replace_block(PAGE, block, table(["Fault", *SITUATIONS], verdicts))
    hardware = [(f"`{kind}`", *answer) for kind, answer in BEYOND_SOFTWARE.items()]
    replace_block(PAGE, "hardware", table(["Fault", "Why no software can help", "What must"], hardware))
    bad = sum(bool(outcome.harms) or not outcome.usable for outcome in outcomes)
    replace_block(PAGE, "count", f"Of {len(outcomes):,} trials, {bad} harm the pack or leave it out of use.\n")


def _run(trial: Trial) -> Outcome:
    return run_trial(*trial)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the faults that hold one of these; the page is then left alone")
    words = parser.parse_args().words
    every = [trial for trial in trials() if not words or any(word in describe(trial[2][0]) for word in words)]
    with Pool() as pool:
        outcomes = list(tqdm(pool.imap(_run, every, 4), total=len(every), disable=None))
    failures = [
        f"{describe(faults[0])}, {chemistry}, {situation}: {wrong}. Raised: {', '.join(outcome.raised)}"
        for (chemistry, situation, faults), outcome in zip(every, outcomes, strict=True)
        if (wrong := complaint(situation, faults, outcome))
    ]
    if not words:
        _write_page(every, outcomes)
    print(*failures, f"{len(every)} trials: {len(failures)} went wrong where bmsd could have helped.", sep="\n")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
