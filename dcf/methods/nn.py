"""The paper's estimator (Dwivedi et al., arXiv:2202.06891)."""

import numpy as np

from dcf.core.cells import Source
from dcf.core.layers import Layer
from dcf.methods import register
from dcf.methods._apart import Apart, paper_half_width
from dcf.methods._base import Answer, Reason
from dcf.methods._calibration import from_neighbours
from dcf.neighbours.finder import Work


@register
class NearestNeighbours(Apart):
    """θ̂[a, i, t] is the mean of Y[j, t] over the j ≠ i with ρ[i, j] ≤ η that are seen under a."""

    name = "nn"
    summary = "The paper's estimator: the mean outcome of similar units, in each arm apart."
    options = frozenset({"interval", "max_neighbors", "nearest", "test_times"})
    paper_average = True

    def estimate_layer(self, work: Work, layer: Layer) -> Answer:
        interval, alpha = self.setting.options.interval, self.setting.options.alpha
        near = work.neighbours(layer, "precise" if interval == "adjusted" else "none")
        if interval == "calibrated":
            found = self.calibrated_answer(work, layer, from_neighbours, near)
        else:
            half_width = paper_half_width(near, self.setting.sigma[layer.arm], interval, alpha)
            found = Answer(near.mean, near.mean - half_width, near.mean + half_width)
        return found._replace(neighbors=near.count, source=Source.NEIGHBORS)

    def explain(self, work: Work, time: int, arm: int, source: Source) -> Reason:
        return Reason("The mean outcome at this time of {neighbours}.")

    def gap(self) -> np.ndarray:
        return self.stored_gap("model_nn_gap")
