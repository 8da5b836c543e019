"""One low-rank model for all arms."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from dcf.core.cells import Source
from dcf.core.draws import generator
from dcf.core.families import FAMILIES
from dcf.core.reduction import Arrays
from dcf.methods import register
from dcf.methods._base import Bench, Cost, Estimator, Fitted, Reason, Setting, Stored
from dcf.methods._cells import Answer
from dcf.methods._heldout import Sample
from dcf.methods.auto import pooling
from dcf.methods.auto.pooled import Pooled
from dcf.neighbours.finder import Work


def fit_joint(sample: Sample, setting: Setting) -> Arrays:
    """The three fits' arrays, keyed "<trained|final|blind>/<name>", and what there is to say."""
    options, rng = setting.options, generator(setting.options.seed, "joint")
    family = FAMILIES[options.family]
    fits = pooling.fit(sample, setting.covariates, family, options.rank, setting.scores, rng)
    return {
        **{
            f"{k}/{n}": a
            for k in pooling.Fits._fields[:3]
            for n, a in getattr(fits, k).arrays().items()
        },
        **{name: np.array(getattr(fits, name)) for name in pooling.Fits._fields[3:]},
    }


def version(fits: Arrays, which: str) -> Arrays:
    return {
        key.removeprefix(f"{which}/"): a for key, a in fits.items() if key.startswith(f"{which}/")
    }


def notes(fits: Arrays) -> list[str]:
    said = []
    if fits["moved"]:
        said.append(
            "The model's effect disagreed with the one that the assignment probabilities give, as "
            "it does when the policy reacts to noise that lasts. Cell effects were moved to agree."
        )
    if not fits["settled"]:
        said.append("The joint model was still moving a little when its fit reached the last step.")
    return said


def pooled_of(setting: Setting, stored: Mapping[str, np.ndarray]) -> Pooled:
    family, tested = FAMILIES[setting.options.family], setting.finder.rule.test_times
    return Pooled.of(stored, family, setting.covariates, tested)


@register
class JointModel(Estimator):
    """θ̂[a, i, t] = link⁻¹(baseline[i, t] + effect[a, i, t]), as `model.arms` has them."""

    name = "joint"
    summary = "One low-rank model for all arms, whose effect varies only as far as the data show."
    options = frozenset({"test_times"})
    stores = {  # noqa: RUF012
        "joint_rows": Stored(("fold", "moment", "model_arm", "time", "term"), "Internal."),
        "joint_slopes": Stored(("moment", "model_arm", "column"), "Internal."),
        "joint_columns": Stored(("column_field", "column"), "Internal."),
        "joint_arms": Stored(("arm",), "Internal."),
        "joint_untried": Stored(("model_arm",), "Internal."),
        "joint_levels": Stored(("joint_level",), "Internal."),
    }
    reads = ("features",)
    searches = False
    cost = Cost(sampled_cell=0.0, joint_cell=2.7e-6)
    # Twice as many donors would take a fifth longer, for about 1% of the neighbours' error.
    pool = (20_000, 2048)
    shares_error = True

    @classmethod
    def fit(cls, bench: Bench) -> Fitted:
        (fits,) = bench.run("model", [(fit_joint, bench.sample, bench.setting)])
        return Fitted(version(fits, "final"), version(fits, "blind"), notes(fits))

    @cached_property
    def pooled(self) -> Pooled:
        return pooled_of(self.setting, self.stored)

    def estimate(self, work: Work) -> Answer:
        pooled, alpha = self.pooled, self.setting.options.alpha
        parts = (
            (rows, pooled.answer(belief, alpha)) for rows, belief in pooled.beliefs(work.targets)
        )
        return pooled.assembled(parts, work.shape)._replace(source=Source.JOINT)

    def model_parts(self, work: Work, time: int, arm: int) -> dict[str, float]:
        means = JointModel.estimate(self, work).estimate[:, 0, time]
        return {"baseline": np.nanmean(means), "arm's part": means[arm] - np.nanmean(means)}

    def explain(self, work: Work, time: int, arm: int, source: Source) -> Reason:
        text = "From one model of all the arms; its baseline is the mean over them."
        return Reason(text, self.model_parts(work, time, arm), {})

    def predict(self, work: Work, folds: np.ndarray) -> np.ndarray:
        estimate, block = super().predict(work, folds), work.targets.block
        for hidden in folds:
            rest = replace(block, outcome=np.where(hidden, np.nan, block.outcome))
            found = JointModel.estimate(
                self, replace(work, targets=work.targets._replace(block=rest))
            )
            np.copyto(estimate, found.estimate, where=hidden)
        return estimate
