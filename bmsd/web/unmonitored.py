"""What is not monitored, in a few words. The dashboard and the report both say so beside their verdicts."""

from typing import Final

from bmsd.records.faults import Faults, FaultState

# Each subject is watched if one of its diagnoses is.
_SUBJECTS: Final = {
    "current": ("discharge_overcurrent",),
    "temperature": ("discharge_overtemperature",),
    "isolation": ("isolation_low",),
    "the interlock": ("interlock_open",),
    "the contactors": ("contactor_welded", "link_stays_live"),
    "the sum of the cells": ("cell_sum_mismatch",),
    "single cells": ("open_sense_wire",),
}
ESSENTIAL: Final = frozenset(("current", "temperature", "single cells"))


def unmonitored_diagnoses(faults: Faults) -> list[str]:
    return [
        row.name for row, state in zip(faults.table, faults.states, strict=True) if state is FaultState.NOT_MONITORED
    ]


def unmonitored_subjects(faults: Faults) -> list[str]:
    names = set(unmonitored_diagnoses(faults))
    return [subject for subject, diagnoses in _SUBJECTS.items() if names.issuperset(diagnoses)]
