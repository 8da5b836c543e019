"""Each arm's low-rank model, moved towards the paper's neighbours."""

import numpy as np

from dcf.core.cells import Source
from dcf.core.layers import Layer
from dcf.methods import register
from dcf.methods._apart import Apart, with_bare_intervals
from dcf.methods._base import Answer, Reason
from dcf.methods._calibration import from_both, from_factors, predict
from dcf.neighbours.finder import Work


@register
class Blend(Apart):
    """θ̂ = factor + w·(nn − factor), with the weight w of `from_both`."""

    name = "blend"
    summary = "`factor` and `nn`, weighted on held-out cells."
    options = frozenset({"max_neighbors", "nearest"})
    paper_average = True

    def estimate_layer(self, work: Work, layer: Layer) -> Answer:
        near, alpha = work.neighbours(layer), self.setting.options.alpha
        found = predict(self.model(layer), work.known(layer), near, from_both, alpha)
        found = with_bare_intervals(found, near.count, work.finder.spread, alpha)
        source = np.where(near.count > 0, np.int8(Source.BLEND), np.int8(Source.FACTOR))
        return found._replace(neighbors=near.count, source=source)

    def explain(self, work: Work, time: int, arm: int, source: Source) -> Reason:
        if source == Source.FACTOR:
            return Reason("From the low-rank model of all the units, without neighbours.")
        layer, alpha = work.layer_at(time, arm), self.setting.options.alpha
        model = predict(self.model(layer), work.known(layer), None, from_factors, alpha).estimate
        step = self.estimate_layer(work, layer).estimate - model
        parts = {"model": model[0, time], "neighbours": step[0, time]}
        text = "The low-rank model, blended with the mean of {neighbours}."
        return Reason(text, parts if np.isfinite(step[0, time]) else {})

    def gap(self) -> np.ndarray:
        return self.stored_gap("model_blend_gap")
