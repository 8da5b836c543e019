"""Neighbours on what the joint model leaves: averages of its residuals, weighted on held-out cells.

This is matching with a bias correction. Where the model is right no average predicts a held-out
residual, and its weight is zero. Residuals are in standard deviations of their own unit's noise,
and all arms' are pooled, so a correction moves every arm alike.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dcf.core.draws import sample_size
from dcf.core.reduction import STACKED, Arrays, Passes, Sums, add
from dcf.core.state import stored, to_arrays
from dcf.core.trial import Donors, Units
from dcf.core.variance import by_group, sandwich
from dcf.methods._base import Training
from dcf.methods._heldout import TuningSample
from dcf.methods.auto.prediction import JointModel, Posteriors
from dcf.neighbours.distance import Histories, Metric
from dcf.neighbours.search import DonorBlock, Search

LAGS = ((1, 1), (2, 3), (4, 12), (13, 48))
"""Bands of adjacent times, on either side. Together they follow any slow decay."""
NEAREST = (4, 16, 64)
"""Counts of nearest units. Together they weigh the nearer ones more."""
LIKENESS = ("fit", "residuals")
"""What units are compared on."""
SIMILAR_TIMES = 16
"""Enough for the same hour on each day of a fortnight; further ones add mostly noise."""
_TIMES_TERM, _FIRST_UNIT_TERM = len(LAGS), len(LAGS) + 1
TERMS = _FIRST_UNIT_TERM + len(LIKENESS) * len(NEAREST)
"""The averages: one for each band of LAGS, one over similar times, and each likeness's NEAREST."""
_MOST_TIMES = 2048
"""A longer trial's sample has too few units to tell which times are alike."""
_CLEAR = 3.0
"""Standard errors that an average needs for a weight: with eleven tried, chance gives one a weight
in about one run of thirty, and then a small one."""
_WILD = 6.0
"""A residual counts for no more, so that one wild outcome does not spread to its neighbours."""
_GRID = 64
"""Units are compared in steps of 1/64 sd, so that rounding elsewhere cannot break their ties."""
_KEPT_CELLS = 2**22
"""Donors whose residuals a worker keeps for all its blocks: 64 MB."""
_WEIGHING_CELLS, _WEIGHING_UNITS = 2**17, 256
"""A tenth of them are held out, which tells a gain of a tenth of a percent from chance."""
_CLEAR_LEAD = 3.0
"""Standard errors, which chance gives about once in 700 runs."""
_CLEAR_GAIN = 0.05
"""Of the squared error. Fitting arms apart costs an effect dearly, so a small gain will not do."""


class Profiles(NamedTuple):
    """Some units as their neighbours see them; each array but `ids` is (units, times)."""

    ids: np.ndarray
    residuals: np.ndarray
    """NaN where not seen."""
    fit: np.ndarray
    """The model's η, as a mean over the arms."""

    @staticmethod
    def of(units: Units, posteriors: Posteriors) -> "Profiles":
        residuals, fit = np.empty((2, *units.block.outcome.shape))
        for rows, posterior in posteriors:
            residuals[rows] = posterior.residuals.clip(-_WILD, _WILD)
            fit[rows] = posterior.eta.mean(axis=0) / np.sqrt(posterior.parameters.noise.level)
        return Profiles(units.ids, residuals, fit)

    def histories(self, likeness: str) -> Histories:
        return Histories(np.round(_GRID * getattr(self, likeness)))


Peers = Callable[[], Iterable[Profiles]]


class DonorProfiles:
    """The donors' profiles under a model. A worker keeps the first of them for all its blocks."""

    def __init__(self, model: JointModel) -> None:
        self.model = model
        self._kept: dict[bytes, Profiles] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return DonorProfiles, (self.model,)

    def of(self, donors: Donors) -> Peers:
        def profiles() -> Iterator[Profiles]:
            cells = 0
            for units in donors():
                key = units.ids.tobytes()
                found = self._kept.get(key) or Profiles.of(units, self.model.posteriors(units))
                cells += found.fit.size
                if cells <= _KEPT_CELLS:
                    self._kept[key] = found
                yield found

        return profiles


def _band_total(running: np.ndarray, band: tuple[int, int]) -> np.ndarray:
    """(units, times) sums over the band on both sides, from running sums that start at 0."""
    times, (near, far) = running.shape[1] - 1, band

    def before(lag: int) -> np.ndarray:
        return running[:, (np.arange(times) + lag).clip(0, times)]

    return before(far + 1) - before(near) + before(1 - near) - before(-far)


@dataclass(frozen=True)
class Corrections:
    """The averages of residuals that are added to the joint model, and their weights."""

    nearest: int | None
    """One count of nearest units, in place of NEAREST."""
    weights: np.ndarray = stored("The weight of each average of residuals.", "average")
    similar_times: np.ndarray = stored(
        "The times whose residuals go most with a time's.", "time", "similar", dtype="int64"
    )
    correlations: np.ndarray = stored(
        "The correlation of their residuals with its.", "time", "similar"
    )
    min_overlap: int = stored("Times that two units must share to be compared.")
    missed: float = stored("Variance that a correction is taken to leave: as much as it finds.")

    def search(self, likeness: str, own: Profiles, peers: Peers) -> Search:
        def blocks() -> Iterable[DonorBlock]:
            return (DonorBlock(p.ids, p.histories(likeness), p.residuals) for p in peers())

        metric, centre = Metric(self.min_overlap), np.zeros(own.fit.shape[1])
        return Search(own.ids, own.histories(likeness), blocks, metric, centre)

    def counts(self, likeness: str) -> dict[int, int]:
        """For each term over units of this likeness that has a weight, its number of nearest."""
        first = _FIRST_UNIT_TERM + LIKENESS.index(likeness) * len(NEAREST)
        counts = NEAREST if self.nearest is None else (self.nearest,)
        return {term: k for term, k in enumerate(counts, first) if self.weights[term]}

    def averages(self, own: Profiles, peers: Peers) -> Iterable[tuple[int, np.ndarray]]:
        """Each term that has a weight, with its (units, times) average.

        A mean counts one residual of 0 beside the others, so it is 0 where it has no cell.
        """
        values = np.nan_to_num(own.residuals)
        if bands := np.flatnonzero(self.weights[:_TIMES_TERM]).tolist():
            totals = np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))
            seen = np.pad((~np.isnan(own.residuals)).cumsum(axis=1), ((0, 0), (1, 0)))
            for term in bands:
                yield term, _band_total(totals, LAGS[term]) / (_band_total(seen, LAGS[term]) + 1)
        if self.weights[_TIMES_TERM]:
            total = np.zeros_like(values)
            for times, correlation in zip(self.similar_times.T, self.correlations.T, strict=True):
                total += values[:, times] * correlation
            yield _TIMES_TERM, total
        for likeness in LIKENESS:
            if counts := self.counts(likeness):
                search = self.search(likeness, own, peers)
                found = search.means(search.nearest([*counts.values()]))
                for term, count, mean in zip(counts, found.count, found.mean, strict=True):
                    yield term, np.nan_to_num(mean) * (count / (count + 1))

    def shifts(self, own: Profiles, peers: Peers) -> np.ndarray:
        """(2, units, times) the corrections over times and over units."""
        total = np.zeros((2, *own.fit.shape))
        for term, average in self.averages(own, peers):
            total[int(term >= _FIRST_UNIT_TERM)] += self.weights[term] * average
        return total

    def evidence(self, own: Profiles, peers: Peers, time: int) -> Arrays:
        """The residuals that correct the first target at `time`, the weightiest first.

        Σ weight·residual is the correction, in standard deviations of the noise.
        """
        seen = ~np.isnan(own.residuals[0])
        by_time, lag = np.zeros(len(seen)), np.abs(np.arange(len(seen)) - time)
        for (nearest, furthest), band_weight in zip(LAGS, self.weights, strict=False):
            inside = (nearest <= lag) & (lag <= furthest) & seen
            by_time[inside] += band_weight / (inside.sum() + 1)
        by_time[self.similar_times[time]] += self.weights[_TIMES_TERM] * self.correlations[time]
        used = np.flatnonzero((by_time != 0) & seen).tolist()
        residuals = {(own.ids[0], other): own.residuals[0, other] for other in used}
        weights = {(own.ids[0], other): by_time[other] for other in used}
        for likeness in LIKENESS:
            search = self.search(likeness, own, peers)
            for term, count in self.counts(likeness).items():
                near = search.listing(0, time, search.nearest([count]).etas.item())
                share = self.weights[term] / (len(near.ids) + 1)
                for unit, residual in zip(near.ids, near.outcome, strict=True):
                    residuals[unit, time] = residual
                    weights[unit, time] = weights.get((unit, time), 0.0) + share
        cells = sorted(weights, key=lambda cell: -abs(weights[cell]))
        return {
            "unit": np.array([unit for unit, _ in cells], np.intp),
            "time": np.array([other for _, other in cells], np.intp),
            "residual": np.array([residuals[cell] for cell in cells], np.float64),
            "weight": np.array([weights[cell] for cell in cells], np.float64),
        }


def fit(
    passes: Passes,
    training: Training,
    trained: JointModel,
    blend_errors: Sequence[np.ndarray],
    unlike: bool,
) -> tuple[Arrays, bool]:
    """The `Corrections` as arrays, and whether `blend` predicts better than the corrected model.

    `trained` has not seen the choosing cells, at which `blend_errors` are each layer's errors.
    """
    sample, times = training.sample, len(trained.encoding.test_times)
    terms = passes.later(_candidates, sample, trained, training.setting.options.nearest)
    profiles = passes.later(DonorProfiles, trained)
    units = sample_size(times, _WEIGHING_CELLS, least=_WEIGHING_UNITS, most=sum(training.sizes))
    pieces = [
        passes.later(_held_out_averages, sample, rows, training.donors, profiles, terms)
        for rows in training.pieces(units)
    ]
    (found,) = passes.run("weights", [(_weigh, sample, terms, blend_errors, unlike, *pieces)])
    return found["corrections"], bool(found["beaten"])


def _similar_times(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both (times, some): the times whose residuals go most with a time's, and the correlation.

    For standardised residuals the distance of two times is 2 − 2·correlation.
    """
    times = residuals.shape[1]
    if times > _MOST_TIMES:
        return np.zeros((times, 1), np.int64), np.zeros((times, 1))
    values = np.nan_to_num(residuals)
    norms = np.sqrt(np.einsum("it,it->t", values, values) + 1)
    correlation = values.T @ values / np.outer(norms, norms)
    np.fill_diagonal(correlation, 0)
    order = np.argsort(-np.abs(correlation), axis=1, kind="stable")[:, :SIMILAR_TIMES]
    return order, np.take_along_axis(correlation, order, axis=1)


def _candidates(sample: TuningSample, trained: JointModel, nearest: int | None) -> Corrections:
    """Every term with a weight of 1."""
    units = sample.combined.without(sample.held.choosing)
    residuals = Profiles.of(units, trained.posteriors(units)).residuals
    similar_times, correlations = _similar_times(residuals)
    seen = np.mean(~np.isnan(residuals), axis=0)
    return Corrections(
        weights=np.ones(TERMS),
        similar_times=similar_times,
        correlations=correlations,
        # Half of what two units can expect to share: with few times, a pair is close by chance.
        min_overlap=max(1, int(seen @ seen / 2)),
        missed=0.0,
        nearest=nearest,
    )


def _held_out_averages(
    sample: TuningSample, rows: slice, donors: Donors, profiles: DonorProfiles, terms: Corrections
) -> Sums:
    """At the choosing cells of some of the combined sample: the model's error and every average.

    "noise" is the standard deviation of the cell's noise, and "scale" the part of it that follows
    from the family alone.
    """
    held, encoding = sample.held.take(rows), profiles.model.encoding
    hidden = held.choosing
    unit, time = np.nonzero(hidden)
    averages = np.zeros((len(unit), TERMS))
    fitted, noise, scale = np.zeros((3, *hidden.shape))
    if len(unit):
        units = sample.combined.take(rows).without(hidden)
        posteriors = [*profiles.model.posteriors(units)]
        for members, posterior in posteriors:
            fitted[members] = encoding.centre + encoding.scale * posterior.fitted
            noise[members] = encoding.scale * np.sqrt(posterior.noise(posterior.fitted))
            scale[members] = posterior.parameters.error_scale(posterior.fitted)
        for term, average in terms.averages(Profiles.of(units, posteriors), profiles.of(donors)):
            averages[:, term] = average[hidden]
    cells = {
        "unit": rows.start + unit,
        "time": time,
        "averages": averages,
        "error": (held.outcome - fitted)[hidden],
        "noise": noise[hidden],
        "scale": scale[hidden],
    }
    return {STACKED: cells}


def _weigh(
    sample: TuningSample,
    terms: Corrections,
    blend_errors: Sequence[np.ndarray],
    unlike: bool,
    *pieces: Sums,
) -> Sums:
    cells = add(pieces)[STACKED]
    averages, errors, scale = cells["averages"], cells["error"], cells["scale"]
    in_outcome_units = averages * cells["noise"][:, None]
    weights = weighed(in_outcome_units / scale[:, None], errors / scale, cells["unit"])
    missed = float(np.mean((averages @ weights) ** 2)) if len(errors) else 0.0
    theirs = sample.spread_out(blend_errors, "choosing")[cells["unit"], cells["time"]]
    beaten = _is_beaten(errors - in_outcome_units @ weights, theirs, scale, unlike)
    arrays = to_arrays(replace(terms, weights=weights, missed=missed), "correction")
    return {"corrections": arrays, "beaten": np.array(beaten)}


def weighed(averages: np.ndarray, errors: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Least-squares weights of (cells, TERMS) `averages` for held-out `errors`, by forward steps.

    A term joins while its t statistic is clear, with errors clustered by the cells' `groups`.
    """
    chosen: list[int] = []
    rest, left = averages.copy(), errors.copy()
    floor = 1e-9 * np.einsum("ck,ck->k", averages, averages)
    while True:
        size = np.einsum("ck,ck->k", rest, rest)
        scores = by_group(rest * left[:, None], groups)
        products, scatter = scores.sum(axis=0), np.sqrt(np.diag(sandwich(scores)))
        usable = (size > floor) & (scatter > 0)
        usable &= np.abs(products) > _CLEAR * scatter
        if not usable.any():
            break
        gain = np.divide(products**2, size, np.zeros(len(size)), where=usable)
        chosen.append(int(gain.argmax()))
        direction = rest[:, chosen[-1]] / np.sqrt(size[chosen[-1]])
        left -= direction * (direction @ left)
        rest -= np.outer(direction, direction @ rest)
    weights = np.zeros(averages.shape[1])
    if chosen:
        weights[chosen] = np.linalg.lstsq(averages[:, chosen], errors)[0]
    return weights


def _is_beaten(ours: np.ndarray, theirs: np.ndarray, scale: np.ndarray, unlike: bool) -> bool:
    """Whether arms fitted apart, with the held-out errors `theirs`, beat the joint model's.

    Where the arms are `unlike`, any lead will do. Otherwise it must be clear.
    """
    both = ~np.isnan(theirs)
    ours, theirs = (ours / scale)[both] ** 2, (theirs / scale)[both] ** 2
    gain = ours - theirs
    if not both.any():
        return False
    if unlike:
        return bool(gain.mean() > 0)
    chance = _CLEAR_LEAD * gain.std() / np.sqrt(len(gain))
    return bool(gain.mean() > max(chance, _CLEAR_GAIN * ours.mean()))
