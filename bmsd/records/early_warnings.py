"""Which early warnings could have been raised, by the names of their faults."""

from bmsd.records.assessment import REASONS, Assessment
from bmsd.records.health import Health


def assessments(health: Health) -> dict[str, Assessment]:
    return {
        "cell_leaking": Assessment(health.leak_assessment),
        "cell_capacity_step": Assessment(health.capacity_step_assessment),
        "cell_resistance_high": Assessment(health.resistance_assessment),
    }


def not_assessable(health: Health) -> dict[str, str]:
    """Those that could not, each with the reason."""
    return {name: REASONS[state] for name, state in assessments(health).items() if state is not Assessment.ASSESSED}
