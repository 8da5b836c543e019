"""What was analysed, in plain words."""

from collections.abc import Iterator

from dcf.core.labels import counted, joined
from dcf.ingest.log import describe_changes
from dcf.results.facts import Facts
from dcf.results.text import printable

_FAMILIES = {"binary": "a 0/1 outcome", "count": "a count", "continuous": "a continuous outcome"}
_DESIGNS = {
    "probabilities": "Randomised, with known probabilities",
    "switching": "No probabilities of the arms are known",
    "rollout": "A rollout, in which units switch arms and stay",
}


def _trial(facts: Facts) -> str:
    units, times, arms = (facts.population.sizes[dim] for dim in ("unit", "time", "arm"))
    family = f", {_FAMILIES[facts.family]}," if facts.family in _FAMILIES else ""
    named = f"“{facts.outcome}”{family}"
    if facts.outcome == "outcome":
        named = _FAMILIES.get(facts.family, "the outcome").capitalize()
    size = f"{counted(units, 'unit')} × {counted(times, 'time')}"
    return f"{named} in {size}, with {counted(arms, 'arm')}."


def _design(facts: Facts) -> str:
    # Which of several words comes first is an accident that flips the effect's sign.
    guessed = facts.options.control is None and facts.population.arm.dtype.kind in "OUT"
    control = f"he control is {facts.name(facts.control)}{' (--control names another)' * guessed}."
    return f"{_DESIGNS[facts.design]}; t{control}" if facts.design else f"T{control}"


def _method(facts: Facts) -> str:
    options, units = facts.options, facts.population.sizes["unit"]
    uses = []
    if isinstance(options.donors, int) and options.donors < units and facts.estimator.searches:
        uses.append(f"neighbours from a random pool of {options.donors:,} donors")
    if options.interval != "calibrated":
        uses.append(f"{options.interval} cell intervals")
    if options.covariates and any(options.covariates):
        uses.append(counted(len(options.covariates), "covariate"))
    if options.weights:
        uses.append(f"weights from {printable(options.weights)}")
    if options.cluster:
        uses.append(f"intervals clustered by {printable(options.cluster)}")
    return f"Method {options.method}{f', with {joined(uses)}' if uses else ''}."


def _left_out(facts: Facts) -> Iterator[str]:
    population = facts.population
    for reason, rows in facts.account.get("rows_left_out", {}).items():
        yield f"{counted(rows, 'row')} ({printable(reason)})"
    available = int(population.assigned.values.sum())
    if idle := population.sizes["unit"] * population.sizes["time"] - available:
        yield f"{counted(idle, 'unit-time')} with no arm or not available"
    if facts.design == "rollout" and (dropped := int(population.treated_cells_dropped.sum())):
        yield f"{counted(dropped, 'treated unit-time')} with nothing to compare to"


def analysed(facts: Facts) -> list[str]:
    left_out = [*_left_out(facts)]
    said = [f"Left out: {joined(left_out)}." if left_out else "Nothing was left out."]
    if missing := facts.missing_outcomes:
        said.append(f"{counted(missing, 'outcome')} {'is' if missing == 1 else 'are'} missing.")
    design = f"{_design(facts)} " if facts.others else ""
    changes = map(printable, describe_changes(facts.account))
    return [_trial(facts), design + _method(facts), " ".join(said), *changes]
