"""The steps from stretches to a cell file."""

from collections.abc import Callable, Sequence
from typing import Final, NamedTuple

import numpy as np

from bmsd.cell.model import pack_cell
from bmsd.config.cell_file import CellFile
from bmsd.config.root import Config
from bmsd.lab.learn import posterior as fitting
from bmsd.lab.learn.gaps import Gap, find_gaps
from bmsd.lab.learn.learned_file import learned_file
from bmsd.lab.learn.posterior import Posterior, find_posterior
from bmsd.lab.learn.prior import Prior, as_borrowed, prior_of, suitable_cell
from bmsd.lab.learn.samples import Samples, take_samples
from bmsd.lab.learn.screening import check_posterior, usual_voltages_v, worth_fitting
from bmsd.lab.learn.validation import Validation, validate
from bmsd.records.stretch import Stretch

STEPS: Final = 2 * fitting.STEPS
_ANOTHER_CURVE_V, _ANOTHER_CAPACITY = 0.025, 0.25


class Learned(NamedTuple):
    cell: CellFile
    prior: Prior
    names: list[str]  # of each stretch's log
    samples: Samples
    posterior: Posterior
    validation: Validation
    gaps: list[Gap]


def learn_from(
    stretches: Sequence[Stretch], config: Config, name: str, notes: list[str], advance: Callable[[str], object] = str
) -> Learned:
    """`advance` is told of each of the STEPS as it begins."""
    chosen = worth_fitting(stretches, pack_cell(config.pack).tables.capacity_ah, config, notes)
    middle_v, highest_v = usual_voltages_v(chosen)
    prior = prior_of(suitable_cell(config, middle_v, notes), config, highest_v)
    samples = take_samples(chosen, prior)
    posterior = find_posterior(prior, samples, lambda: advance("fitting"))
    if not prior.cell.borrowed and _is_another_cell(prior, posterior):
        notes.append(f"The logs are not those of {prior.cell.file.name}, which is taken for its chemistry only.")
        prior = prior_of(as_borrowed(config.pack, config.pack.cell), config, highest_v)
        samples = take_samples(chosen, prior)
        posterior = find_posterior(prior, samples)
    check_posterior(prior, posterior, config)
    names = [stretch.name for stretch in chosen]
    validation = validate(prior, samples, posterior.rows, names, lambda: advance("trying it on rows left out"))
    if validation.after_rms_v > validation.before_rms_v:
        notes.append(f"On {validation.left_out}, a trial fit does worse than the configured cell. Record more first.")
    gaps = find_gaps(samples, posterior.rows, posterior.model.capacity_ah)
    cell = learned_file(name, prior, samples, posterior, gaps, list(dict.fromkeys(names)), config.pack.parallel)
    return Learned(cell, prior, names, samples, posterior, validation, gaps)


def _is_another_cell(prior: Prior, posterior: Posterior) -> bool:
    """Then the prior's narrow doubt must not be kept for what the logs leave out."""
    soc = posterior.rows.soc
    moved_v = np.median(np.abs(posterior.model.open_circuit_v(soc) - prior.model.open_circuit_v(soc)))
    moved = abs(np.log(posterior.model.capacity_ah / prior.model.capacity_ah))
    return bool(moved_v > _ANOTHER_CURVE_V or moved > _ANOTHER_CAPACITY)
