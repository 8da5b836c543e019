"""The default method: one low-rank model of all the arms, corrected by similar units and times.

Read on in this order: `model` (a unit's posterior), `arms` and `covariates` (the other updates),
`fitting` (their iteration, and the rank), `calibration`, `prediction` and `corrections`.

The joint model
---------------
For unit i at time t under arm a, with covariates x, the mean outcome is link⁻¹(η), where

    η[a, i, t] = ⟨R[a, t], (1, z[i])⟩ + δ[i, a] + x[i, t]'(β + Σ_c coding[a, c]·γ[c])
    R[a, t]    = S[t] + Σ_c coding[a, c]·(τ[c] + curve[c](t) + τ[c, t],  g[c] + G[c, t])

z[i] holds the unit's factors. A row R[a, t] is a mean followed by their loadings, and S[t] is the
part of it that the arms share. The columns c of `coding` are contrasts of the arms. Each has a
constant effect τ[c], which may vary with time (a trend and a smooth curve, and τ[c, t] freely),
with the factors (g, and G by time) and with the covariates (γ). δ is the unit's own effect.

A continuous outcome is η plus normal noise of variance σ². The priors are normal: z[i] is standard,
S[t] has a mean and a covariance that all times share, τ[c] is all but flat, and every other group
of terms has mean 0 and a variance of its own, which may be 0.

The objective
-------------
Write W for what units share (S, τ, the curve, g, G, β, γ), u[i] for (z[i], δ[i]), and φ for σ² and
the priors' parameters. Variational Bayes takes the posterior to be q(W)·Πᵢ q(u[i]), and raises

    F = Σ_seen E_q log p(y[i, t] | u[i], W, σ²) − Σᵢ KL(q(u[i]) ‖ p(u | φ)) − KL(q(W) ‖ p(W | φ)),

which is a lower bound on log p(y | φ). A step of the fit updates, in turn:

1. the slopes β and γ, and their variances (`covariates.Slopes.stepped`);
2. each q(u[i]), a normal regression on the rows' moments (`lowrank.posterior.unit_posterior`);
3. σ², to the expected mean squared residual (`lowrank.factor.with_noise`);
4. the scale and rotation of z, which leave η as it is (`lowrank.factor.standardised`);
5. the prior of S, to the rows' own mean and covariance (`lowrank.factor.RowRegression`);
6. q of the terms of R, one normal regression on the units' moments (`arms.rows_given`);
7. each group's variance, by its marginal likelihood (`lowrank.regression.chosen_variance`).

In their textbook forms 2, 3, 5 and 6 maximise F given the rest. As they are taken here, no step is
certain to raise it, for these reasons:

- Of a row's posterior covariance only the diagonal is kept, and the error of the prior's own mean
  is added to it. The slopes' covariance enters the intervals, but not 2 or 3.
- A variance stays 0 until its evidence passes a threshold, and a negligible factor is dropped.
  Both give up some of F for a simpler model. The evidence is discounted where z is known poorly.
- Where arms vary within times, the terms that all times share are found without shrinking the
  times' means, and those of each time then with it. The slopes are found with u integrated out.
- A unit's own noise level is a moment estimate, which acts as a weight on its outcomes. Where
  those weights would pull a skewed mean aside, S is found once more without them.
- For 0/1 outcomes and counts, y is the working response of reweighted least squares, so each step
  raises the bound of a normal approximation that is itself renewed at each step. The
  overdispersion of counts is a moment estimate.

So F is never computed, and the fit stops when η and τ no longer move. The tests work F out, with
the best q(W) for each step's other parts, on continuous outcomes of even noise: there a fit raises
it by over 50, and no step loses 0.1. Factors are proposed by the residuals' singular values, and
kept or refused on held-out cells, which also give the corrections their weights.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dcf.core.cells import Source
from dcf.core.families import FAMILIES
from dcf.core.reduction import Passes, Sums
from dcf.core.state import Declared, declared, from_arrays
from dcf.methods import _apart, register
from dcf.methods._base import Answer, Cost, Estimator, Fitted, Reason, Setting, Training
from dcf.methods.auto import calibration, corrections
from dcf.methods.auto.corrections import Corrections, DonorProfiles, Profiles
from dcf.methods.auto.prediction import JointModel
from dcf.methods.blend import Blend
from dcf.neighbours.finder import Work


def _notes(fits: Sums) -> list[str]:
    notes = []
    if fits["moved"]:
        notes.append(
            "The model's effect disagreed with the one that the assignment probabilities give, as "
            "it does when the policy reacts to noise that lasts. Cell effects were moved to agree."
        )
    if not fits["converged"]:
        notes.append(
            "The joint model was still moving a little when its fit reached the last step."
        )
    return notes


class Joint(Estimator):
    """θ̂[a, i, t] = link⁻¹(η[a, i, t]). `methods.joint` registers it."""

    name = "joint"
    summary = "One low-rank model for all arms, whose effect varies only as far as the data show."
    options = frozenset({"test_times"})
    stores = declared(JointModel, "joint", private=True)
    reads = ("features",)
    searches = False
    cost = Cost(sampled_cell=0.0, joint_cell=2.7e-6)
    # Twice as many donors would take a fifth longer, for about 1% of the neighbours' error.
    pool = (20_000, 2048)
    shares_error = True

    @classmethod
    def fit(cls, passes: Passes, training: Training) -> Fitted:
        (fits,) = passes.run("model", [(calibration.fit, training.sample, training.setting)])
        return Fitted(fits["final"], fits["held_out"], _notes(fits))

    def __init__(self, setting: Setting, stored: Mapping[str, np.ndarray]) -> None:
        super().__init__(setting, stored)
        self.model = JointModel.restored(stored, setting)

    def _uncorrected(self, work: Work) -> Answer:
        posteriors = self.model.posteriors(work.targets)
        answer = self.model.predict(posteriors, work.shape, self.setting.options.alpha)
        return answer._replace(source=Source.JOINT)

    def _model_parts(self, work: Work, time: int, arm: int) -> dict[str, float]:
        means = self._uncorrected(work).estimate[:, 0, time]
        return {"baseline": np.nanmean(means), "arm's part": means[arm] - np.nanmean(means)}

    def estimate(self, work: Work) -> Answer:
        return self._uncorrected(work)

    def explain(self, work: Work, time: int, arm: int, source: Source) -> Reason:
        text = "From one model of all the arms; its baseline is the mean over them."
        return Reason(text, self._model_parts(work, time, arm), {})

    def from_model(self, work: Work) -> np.ndarray:
        return self._uncorrected(work).estimate


@register
class Auto(Joint):
    """θ̂ = joint + Σ weight·(an average of its residuals over similar units or times)."""

    name = "auto"
    summary = "`joint`, corrected by similar units and times; `blend` where that predicts better."
    options = frozenset({"max_neighbors", "nearest", "test_times"})
    stores = {  # noqa: RUF012
        **Blend.stores,
        **Joint.stores,
        **declared(Corrections, "correction", private=True),
        "apart": Declared((), "1 if each arm is estimated alone, by `blend`.", private=True),
    }
    rivals = (*Blend.rivals, Joint.name)
    searches = True
    # A cell costs a third less if no neighbours correct it, and half as much again if they do.
    cost = Cost(cell=4.5e-7, sampled_cell=2e-6, joint_cell=2.7e-6)

    @classmethod
    def fit(cls, passes: Passes, training: Training) -> Fitted:
        joint_call = calibration.fit, training.sample, training.setting
        joint, *layers = passes.run("model", [joint_call, *_apart.layer_calls(passes, training)])
        blend = _apart.collected(layers, len(training.sizes))
        trained = JointModel.restored(joint["trained"], training.setting)
        blend_errors = [layer["blend_errors"] for layer in layers]
        weights, beaten = corrections.fit(
            passes, training, trained, blend_errors, bool(joint["unlike"])
        )
        apart = beaten and training.setting.options.test_times == 0  # `blend` fits every time.
        said = "Each arm was fitted alone, as by --method blend, for that predicted better."
        return Fitted(
            {**blend.final, **joint["final"], **weights, "apart": np.array(apart)},
            {**blend.held_out, **joint["held_out"]},
            [said, *blend.notes] if apart else _notes(joint),
        )

    def __init__(self, setting: Setting, stored: Mapping[str, np.ndarray]) -> None:
        super().__init__(setting, stored)
        nearest = setting.options.nearest
        self.corrections = from_arrays(Corrections, stored, "correction", nearest=nearest)
        self.donor_profiles = DonorProfiles(self.model)
        self.blend = Blend(setting, stored) if stored["apart"] else None

    def _corrected(self, work: Work, over_units: bool = True) -> Answer:
        posteriors = [*self.model.posteriors(work.targets)]
        own = Profiles.of(work.targets, posteriors)
        shift, by_units = self.corrections.shifts(own, self.donor_profiles.of(work.donors))
        if over_units:
            shift += by_units
        alpha, missed = self.setting.options.alpha, self.corrections.missed
        answer = self.model.predict(posteriors, work.shape, alpha, shift, missed)
        source = np.where(shift == 0, np.int8(Source.JOINT), np.int8(Source.CORRECTED))
        return answer._replace(source=source)

    def _blended(self, work: Work, blend: Blend) -> Answer:
        """`blend`, within the family's range; the joint model fills in where it has no interval."""
        answer = blend.estimate(work)
        answer = answer._replace(margin=(answer.upper - answer.lower) / 2)
        if (lacking := np.isnan(answer.lower)).any():
            joint = self._uncorrected(work)
            margin = (joint.upper - joint.lower) / 2
            joint = joint._replace(margin=margin, neighbors=answer.neighbors)
            answer = Answer(*(np.where(lacking, *pair) for pair in zip(joint, answer, strict=True)))
        bounds = FAMILIES[self.setting.options.family].bounds
        return answer._replace(
            estimate=answer.estimate.clip(*bounds),
            lower=answer.lower.clip(*bounds),
            upper=answer.upper.clip(*bounds),
        )

    def estimate(self, work: Work) -> Answer:
        if self.blend is not None:
            return self._blended(work, self.blend)
        is_corrected = self.corrections.weights.any()
        answer = self._corrected(work) if is_corrected else self._uncorrected(work)
        counts = np.zeros(answer.estimate.shape, np.int32)
        for layer in work.finder.rule.layers:
            np.copyto(counts[layer.arm], work.counts(layer), where=layer.holds(work.targets.block))
        return answer._replace(neighbors=counts)

    def explain(self, work: Work, time: int, arm: int, source: Source) -> Reason:
        if source == Source.JOINT:
            reason = super().explain(work, time, arm, source)
            return replace(reason, text=f"{reason.text} No neighbours improve on it here.")
        if self.blend is not None:
            return self.blend.explain(work, time, arm, source)
        parts = self._model_parts(work, time, arm)
        for name, over_units in (("similar times", False), ("similar units", True)):
            estimate = self._corrected(work, over_units).estimate[arm, 0, time]
            parts[name] = estimate - sum(parts.values())
        own = Profiles.of(work.targets, self.model.posteriors(work.targets))
        rows = self.corrections.evidence(own, self.donor_profiles.of(work.donors), time)
        text = "One model of all the arms, corrected by these residuals, in sd of the noise."
        return Reason(text, parts, rows)

    def from_model(self, work: Work) -> np.ndarray:
        return self.blend.from_model(work) if self.blend else super().from_model(work)

    def gap(self) -> np.ndarray:
        return self.blend.gap() if self.blend else super().gap()
