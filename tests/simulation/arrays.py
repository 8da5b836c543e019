"""What `dcf.simulate` gives, as plain arrays."""

import numpy as np

import dcf
from dcf.core.trial import Block


def simulate(**options):
    """The trial as one block, and its truth over (arm or sequence, unit, time)."""
    trial = {name: array.values for name, array in dcf.simulate(**options).compute().items()}
    truth = trial.pop("truth" if "truth" in trial else "sequence_truth")
    return Block(**trial), truth


def noise_of(block, truth):
    return block.outcome - np.take_along_axis(truth, block.treatment[None], axis=0)[0]
