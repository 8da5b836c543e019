"""The default: the joint model corrected by neighbours, or `blend` where arms share nothing."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dcf.core.cells import Source
from dcf.core.families import FAMILIES
from dcf.core.reduction import Arrays
from dcf.methods import _apart, register
from dcf.methods._base import Bench, Cost, Fitted, Reason, Setting, Stored
from dcf.methods._cells import Answer
from dcf.methods._heldout import Sample
from dcf.methods.auto import corrections
from dcf.methods.auto.corrections import Corrections, Profiles
from dcf.methods.auto.peers import Residuals, evidence, held_out_averages, is_beaten
from dcf.methods.blend import Blend
from dcf.methods.joint import JointModel, fit_joint, notes, pooled_of, version
from dcf.neighbours.finder import Work


def _candidates(sample: Sample, setting: Setting, trained: Arrays) -> Corrections:
    own = Residuals(pooled_of(setting, trained)).blind(sample, slice(None))[0]
    return corrections.candidates(own.residuals, setting.options.nearest)


def _weigh(sample: Sample, unlike: bool, terms: Corrections, blend: list, *parts: Arrays) -> Arrays:
    """The corrections' weights, and whether `blend`, whose errors are given, still does better."""
    cells = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    averages, errors = cells["averages"], cells["error"]
    scaled = averages * cells["noise"][:, None]
    weights = corrections.weighed(
        scaled / cells["scale"][:, None], errors / cells["scale"], cells["unit"]
    )
    missed = float(np.mean((averages @ weights) ** 2)) if len(errors) else 0.0
    theirs = sample.spread_out(blend, "choosing")[cells["unit"], cells["time"]]
    apart = is_beaten(errors - scaled @ weights, theirs, cells["scale"], unlike)
    return {**replace(terms, weights=weights, missed=missed).arrays(), "apart": np.array(apart)}


@register
class Auto(JointModel):
    """θ̂ = joint + Σ weight·(an average of its residuals over similar units or times)."""

    name = "auto"
    summary = "`joint`, corrected by similar units and times; `blend` where that predicts better."
    options = frozenset({"max_neighbors", "nearest", "test_times"})
    stores = {  # noqa: RUF012
        **Blend.stores,
        **JointModel.stores,
        "correction_weights": Stored(("correction",), "Internal."),
        "correction_times": Stored(("pair", "time", "similar"), "Internal."),
        "apart": Stored((), "Internal."),
    }
    rivals = (*Blend.rivals, JointModel.name)
    searches = True
    # A cell costs a third less if no neighbours correct it, and half as much again if they do.
    cost = Cost(cell=4.5e-7, sampled_cell=2e-6, joint_cell=2.7e-6)

    @classmethod
    def fit(cls, bench: Bench) -> Fitted:
        setting, sample = bench.setting, bench.sample
        fits, *layers = bench.run(
            "model", [(fit_joint, sample, setting), *_apart.layer_calls(bench)]
        )
        trained = version(fits, "trained")
        terms, model = (
            bench.later(_candidates, sample, setting, trained),
            Residuals(pooled_of(setting, trained)),
        )
        units = min(sum(bench.sizes), Residuals.units_to_weigh(setting.finder.time_mean.shape[2]))
        parts = [
            bench.later(held_out_averages, sample, rows, bench.donors, model, terms)
            for rows in bench.pieces(units)
        ]
        blend = [layer["blend_errors"] for layer in layers]
        (found,) = bench.run(
            "weights", [(_weigh, sample, bool(fits["unlike"]), terms, blend, *parts)]
        )
        found["apart"] &= setting.options.test_times == 0  # `blend` fits every time.
        apart = _apart.collected(layers, len(bench.sizes))
        said = ["Each arm was fitted alone, as by --method blend, for that predicted better."]
        return Fitted(
            {**apart.final, **version(fits, "final"), **found},
            {**apart.blind, **version(fits, "blind")},
            [*said, *apart.notes] if found["apart"] else notes(fits),
        )

    def __init__(self, setting: Setting, stored: Mapping[str, np.ndarray]) -> None:
        super().__init__(setting, stored)
        self.terms = Corrections.of(stored, setting.options.nearest)
        self.residuals = Residuals(self.pooled)
        self.blend = Blend(setting, stored) if stored["apart"] else None

    def _corrected(self, work: Work, parts: slice = slice(None)) -> Answer:
        pooled, alpha, beliefs = (
            self.pooled,
            self.setting.options.alpha,
            [*self.pooled.beliefs(work.targets)],
        )
        own = Profiles.of(work.targets.ids, work.shape[1], beliefs)
        shift = self.terms.shifts(own, self.residuals.of_donors(work.donors))[parts].sum(axis=0)

        def answers() -> Iterator[tuple[np.ndarray, Answer]]:
            for rows, belief in beliefs:
                yield rows, pooled.answer(belief, alpha, shift[rows], self.terms.missed)

        source = np.where(shift == 0, np.int8(Source.JOINT), np.int8(Source.CORRECTED))
        return pooled.assembled(answers(), work.shape)._replace(source=source)

    def _blended(self, work: Work, blend: Blend) -> Answer:
        """`blend`, within the family's range; the joint model fills in where it has no interval."""
        answer, bounds = blend.estimate(work), FAMILIES[self.setting.options.family].bounds()
        answer = answer._replace(margin=(answer.upper - answer.lower) / 2)
        if (lacking := np.isnan(answer.lower)).any():
            joint = super().estimate(work)
            joint = joint._replace(
                margin=(joint.upper - joint.lower) / 2, neighbors=answer.neighbors
            )
            answer = Answer(*(np.where(lacking, *pair) for pair in zip(joint, answer, strict=True)))
        estimate, lower, upper = (values.clip(*bounds) for values in answer[:3])
        return answer._replace(estimate=estimate, lower=lower, upper=upper)

    def estimate(self, work: Work) -> Answer:
        if self.blend is not None:
            return self._blended(work, self.blend)
        answer = super().estimate(work) if self.terms.is_none else self._corrected(work)
        counts = np.zeros(answer.estimate.shape, np.int32)
        for layer in work.finder.rule.layers:
            np.copyto(counts[layer.arm], work.counts(layer), where=layer.holds(work.targets.block))
        return answer._replace(neighbors=counts)

    def explain(self, work: Work, time: int, arm: int, source: Source) -> Reason:
        if self.blend is not None and source != Source.JOINT:
            return self.blend.explain(work, time, arm, source)
        if source == Source.JOINT:
            reason = super().explain(work, time, arm, source)
            return replace(reason, text=f"{reason.text} No neighbours improve on it here.")
        parts: dict[str, Any] = self.model_parts(work, time, arm)
        for name, upto in (("similar times", slice(1)), ("similar units", slice(2))):
            parts[name] = self._corrected(work, upto).estimate[arm, 0, time] - sum(parts.values())
        own = Profiles.of(work.targets.ids, work.shape[1], self.pooled.beliefs(work.targets))
        rows = evidence(self.terms, own, self.residuals.of_donors(work.donors), time)
        text = "One model of all the arms, corrected by these residuals, in sd of the noise."
        return Reason(text, parts, rows)

    def predict(self, work: Work, folds: np.ndarray) -> np.ndarray:
        return self.blend.predict(work, folds) if self.blend else super().predict(work, folds)

    def gap(self) -> np.ndarray:
        return self.blend.gap() if self.blend else super().gap()
