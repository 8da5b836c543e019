"""The low-rank model, with arms that share nothing."""

from dcf.core.cells import Source
from dcf.core.layers import Layer
from dcf.methods import register
from dcf.methods._apart import Apart
from dcf.methods._base import Answer, Reason
from dcf.methods._calibration import from_factors
from dcf.neighbours.finder import Work


@register
class Factor(Apart):
    """θ̂[a, i, t] = mean[a, t] + ⟨loadings[a, t], z[a, i]⟩."""

    name = "factor"
    summary = "A low-rank model of each arm apart."
    searches = False
    paper_average = True

    def estimate_layer(self, work: Work, layer: Layer) -> Answer:
        return self.calibrated_answer(work, layer, from_factors)._replace(source=Source.FACTOR)

    def explain(self, work: Work, time: int, arm: int, source: Source) -> Reason:
        return Reason("From the low-rank model of all the units, without neighbours.")
