"""Each arm's low-rank model, moved towards the paper's neighbours."""

import numpy as np

from dcf.core.cells import Source
from dcf.core.layers import Layer
from dcf.methods import register
from dcf.methods._apart import Apart
from dcf.methods._base import Answer, Reason
from dcf.methods._calibration import from_both, from_factors
from dcf.neighbours.finder import Work


@register
class Blend(Apart):
    """θ̂ = factor + w·(nn − factor), with the weight w of `from_both`."""

    name = "blend"
    summary = "`factor` and `nn`, weighted on held-out cells."
    options = frozenset({"max_neighbors", "nearest"})
    paper_average = True

    def estimate_layer(self, work: Work, layer: Layer) -> Answer:
        near = work.neighbours(layer)
        found = self.calibrated_answer(work, layer, from_both, near)
        source = np.where(near.count > 0, np.int8(Source.BLEND), np.int8(Source.FACTOR))
        return found._replace(neighbors=near.count, source=source)

    def explain(self, work: Work, time: int, arm: int, source: Source) -> Reason:
        if source == Source.FACTOR:
            return Reason("From the low-rank model of all the units, without neighbours.")
        layer = work.layer_at(time, arm)
        model = self.calibrated_answer(work, layer, from_factors).estimate
        step = self.estimate_layer(work, layer).estimate - model
        parts = {"model": model[0, time], "neighbours": step[0, time]}
        text = "The low-rank model, blended with the mean of {neighbours}."
        return Reason(text, parts if np.isfinite(step[0, time]) else {})

    def gap(self) -> np.ndarray:
        return self.stored_gap("model_blend_gap")
