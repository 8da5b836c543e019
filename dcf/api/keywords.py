"""The keywords of the public functions, spelled out for editors and type checkers.

The models in `dcf.options` declare and check them. A test holds these lists to the models.
"""

from collections.abc import Sequence
from typing import Any, Literal, TypedDict

from dcf.options.base import Options
from dcf.options.execution import BlockOptions, ClusterOptions
from dcf.options.method import MethodOptions
from dcf.options.settings import RUN_GROUPS
from dcf.options.simulation import SimulationOptions
from dcf.options.spectrum import SpectrumOptions
from dcf.options.table import TableOptions


class _Roles(TypedDict, total=False):
    covariates: Sequence[str] | str | None
    moderators: Sequence[str] | str | None
    weights: str | None
    cluster: str | None


class _Propensity(TypedDict, total=False):
    propensity: str | float | None
    propensity_of: Literal["given", "arm1"] | None
    propensity_arm: object


class _Table(_Roles, _Propensity, total=False):
    unit: str | Sequence[str]
    time: str | Sequence[str]
    treatment: str
    outcome: str
    available: str | None
    context: str | None
    duplicates: Literal["error", "first", "last", "mean"]
    skip_unlabelled: bool
    min_available: int
    merge_case: bool
    missing: Sequence[object] | str
    transform: Literal["log1p", "log"] | None
    log_offset: float
    time_order: Sequence[object] | str
    time_bin: str | int | None
    time_since_start: bool
    time_zone: str | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    date_format: str | None
    separator: str | None
    decimal: Literal["point", "comma"] | None
    encoding: str | None
    sheet: str | None


class _Cluster(TypedDict, total=False):
    workers: int | None
    memory_limit: int | str | None
    scheduler: str | None
    tls_ca_file: str | None
    tls_cert: str | None
    tls_key: str | None
    slurm: dict[str, Any] | None
    timeout: float | None
    overwrite: bool
    quiet: bool


class Population(_Roles, _Propensity, total=False):
    control: object
    alpha: float
    scale: Literal["difference", "ratio"]
    population_interval: Literal["units", "two-way", "k-cell"] | None
    k_cells: int
    block_units: int | None


class Estimate(Population, total=False):
    method: str | None
    eta: float | None
    eta_time: float | None
    nearest: int | None
    interval: Literal["calibrated", "asymptotic", "adjusted"]
    family: Literal["auto", "continuous", "binary", "count"]
    rank: int | None
    donors: int | Literal["all"] | None
    max_neighbors: int | None
    min_overlap: int
    distance: Literal["plain", "ipw"]
    neighbors_from: object
    spillover: int
    lag: Sequence[float] | float | None
    split: Literal["random", "chronological", "none"]
    percentiles: Sequence[float] | float
    score_fallbacks: bool
    test_times: int
    seed: int


class Tune(Estimate, total=False):
    tuning: Literal["grid", "fixed-point"]


class Run(_Table, Tune, _Cluster, total=False):
    save_distances: bool
    dry_run: bool


class ReadTrial(_Table, _Cluster, total=False):
    pass


class Simulate(_Cluster, total=False):
    units: int
    times: int
    arms: int
    dim: int
    family: Literal["continuous", "binary", "count"]
    intercept: float
    noise: float
    noise_correlation: float
    ate: float
    effect_spread: float
    fade: float
    epsilon: float
    policy: Literal["pooled", "per-unit", "coin", "thompson", "reactive", "rollout"]
    share: float
    autoregression: float
    main_effects: float
    drift: float
    surface: Literal["bilinear", "nonlinear", "shared"]
    same_surface: bool
    types: int
    heavy_tails: bool
    noise_spread: float
    carryover: Sequence[float] | float
    lag: Sequence[float] | float
    missing: Sequence[object] | str
    dropout: float
    seed: int


class Spectrum(_Table, total=False):
    components: int
    fill: Literal["mean", "recorded", "constant"]
    constant: float


MODELS: dict[type, tuple[type[Options], ...]] = {
    **dict.fromkeys((Population, Estimate, Tune), (MethodOptions, TableOptions, BlockOptions)),
    Run: RUN_GROUPS,
    ReadTrial: (TableOptions, ClusterOptions),
    Simulate: (SimulationOptions, ClusterOptions),
    Spectrum: (SpectrumOptions, TableOptions),
}
"""Where each function's keywords are declared."""
