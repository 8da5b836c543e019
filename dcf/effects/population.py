"""The population's analysis in order: recognise the design, score every block, and estimate."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcf.core import families
from dcf.core.cells import EstimatedUnits
from dcf.core.errors import InputError
from dcf.core.reduction import Arrays, Passes, Reduction, Sums, add
from dcf.core.trial import Block
from dcf.effects import designs, estimands, moderation, support
from dcf.effects.checks import Check, reliable
from dcf.effects.designs import Design
from dcf.effects.estimands import PLAIN, Estimand, Variable
from dcf.effects.moderation import Moderators
from dcf.effects.question import Findings, Question, first_pass
from dcf.effects.totals import ScoredBlock, TrialSums

_RUN_CELLS = 2**16
"""Cells scored at a time. Their arrays stay in the cache, which halves the time."""
_FEW_GROUPS = 10
"""Below this, an interval over clusters leans on their totals being normal."""
_RELIABLE = Variable(
    "reliable",
    "Whether the data support the effect, or for the control its average.",
    parts=PLAIN,
    dtype="bool",
)


def variables() -> list[Variable]:
    """All that the population store can hold."""
    declared = [variable for each in estimands.registered() for variable in each.variables]
    of_designs = [variable for design in designs.registered() for variable in design.variables]
    return [*declared, moderation.VARIABLE, _RELIABLE, *support.VARIABLES, *of_designs]


def analyse(passes: Passes, question: Question) -> Findings:
    """Every estimand of every arm, with the checks that bear on them."""
    counts, sample = first_pass(passes, question)
    if question.options.scale == "ratio" and counts.negative:
        raise InputError(
            f"--scale ratio is for 0/1 outcomes and counts, and {counts.negative:,} of the "
            "outcomes analysed are negative. Use --scale difference."
        )
    question = _settled(question, sample.block)
    fitted = (kind.recognise(question, counts, sample, passes) for kind in designs.registered())
    design = next(filter(None, fitted))
    wanted = [each for kind in estimands.registered() if (each := kind(design)).applies()]
    ratio, moderators = question.options.scale == "ratio" and not design.on_treated, None
    if design.randomised or question.roles.moderators or ratio:
        moderators = Moderators(design, sample, ratio)

    reads = [*dict.fromkeys([*support.READS, *design.reads, *design.diagnosis_reads])]
    sums = passes.reduce(_POPULATION, design, wanted, moderators, cells=reads)
    trial = TrialSums(sums["common"], design)
    labels = {name: values for each in wanted for name, values in each.labels().items()}
    _estimate(trial, wanted, sums["estimands"], labels)

    found = Findings(trial.variables, support.LABELS | labels, _attrs(trial, ratio))
    found.include(design.findings(trial))
    if moderators:
        found.include(moderators.findings(sums["moderators"], trial, passes))
    modelled = question.paper_average or not design.randomised
    found.checks += [*support.checks(found.variables, question.control, modelled), *_groups(design)]
    found.variables["reliable"] = reliable(found.checks, "effect", question.arms)
    return found


def _settled(question: Question, sample: Block) -> Question:
    outcomes = sample.outcome[(sample.treatment >= 0) & ~np.isnan(sample.outcome)]
    centre = float(outcomes.mean()) if len(outcomes) else 0.0
    return replace(question, centre=centre, family=question.family or families.detect(outcomes))


def _block_sums(
    block: EstimatedUnits, design: Design, wanted: list[Estimand], moderators: Moderators | None
) -> Sums:
    rows = max(1, _RUN_CELLS // len(design.question.time))
    starts = range(0, len(block.units.ids), rows)
    runs = (ScoredBlock(block.take(slice(start, start + rows)), design) for start in starts)
    sums = add(_run_sums(scored, wanted) for scored in runs)
    return sums | {"moderators": moderators.chunk(block) if moderators else {}}


_POPULATION: Reduction[Sums] = Reduction("population", _block_sums)


def _run_sums(scored: ScoredBlock, wanted: list[Estimand]) -> Sums:
    question, own = scored.question, {}
    for estimand in wanted:
        arms = question.others if estimand.compares else range(question.arms)
        own[estimand.name] = {arm: estimand.chunk(scored, arm) for arm in arms}
    return {"common": scored.sums(), "estimands": own}


def _estimate(trial: TrialSums, wanted: list[Estimand], sums: Sums, labels: Arrays) -> None:
    """Fill in the trial's `variables`, an arm at a time, so that few arrays over units are held."""
    question, variables = trial.question, trial.variables
    sizes = {"unit": question.units, "time": len(question.time)}
    sizes |= {name: len(values) for name, values in labels.items()}
    for variable in (variable for estimand in wanted for variable in estimand.variables):
        shape = question.arms, *(sizes[dim] for dim in variable.over)
        variables |= {variable.name + suffix: np.empty(shape) for suffix in variable.parts}

    for arm in map(trial.arm, [question.control, *question.others]):
        for estimand in wanted:
            if estimand.compares and arm.number == question.control:
                found = _against_itself(estimand, trial)
            else:
                found = estimand.finalise(sums[estimand.name][arm.number], arm)
            # By what is declared, so that none stays unwritten. Each array goes once it is copied.
            for name in (each.name + part for each in estimand.variables for part in each.parts):
                variables[name][arm.number] = found.pop(name)
        if arm.number != question.control and not trial.design.completed:
            variables["effect_cells"][arm.number] = arm.contrasts.by_time.groups.sum()


def _against_itself(estimand: Estimand, trial: TrialSums) -> Arrays:
    """A comparison of the control with itself is exact, wherever the control has an average."""
    found = {}
    for variable in estimand.variables:
        average = trial.variables.get("_by_".join(["average", *variable.over]))
        zero = np.zeros(()) if average is None else 0 * np.abs(average[trial.question.control])
        value = zero + variable.at_control
        for suffix in variable.parts:
            found[variable.name + suffix] = {"_se": zero, "_p": np.array(np.nan)}.get(suffix, value)
    return found


def _attrs(trial: TrialSums, ratio: bool) -> dict[str, object]:
    design, question, mass = trial.design, trial.question, trial.mass_by_time
    attrs: dict[str, object] = {
        "design": design.name,
        "assumption": design.assumption,
        "lead": "effect_on_treated" if design.on_treated else "effect",
        "population_interval": design.interval,
        "family": question.family,
        "negative_outcomes": int(design.counts.negative),
        "scale": "ratio" if ratio else "difference",
        "trend_centre": float(np.average(question.time, weights=mass)) if mass.any() else 0.0,
    }
    columns = [column for column, _ in question.levels]
    return attrs | {"level_of": columns} if columns else attrs


def _groups(design: Design) -> Iterator[Check]:
    """Whether the intervals can allow for the clusters."""
    clusters = design.question.clusters
    if clusters and design.interval == "k-cell":
        yield Check("clusters.ignored")
    elif 0 < clusters < _FEW_GROUPS and not design.on_treated:
        yield Check("clusters.few", {"clusters": clusters})
