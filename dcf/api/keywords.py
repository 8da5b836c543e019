"""The keywords of the public functions, spelled out for editors, type checkers and `help`.

The models in `dcf.options` declare and check them. A test holds these lists to the models.
"""

import inspect
import textwrap
import typing
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal, TypedDict, TypeVar

from pydantic.fields import FieldInfo

from dcf import methods
from dcf.options.base import Options
from dcf.options.execution import BlockOptions, ClusterOptions
from dcf.options.method import MethodOptions
from dcf.options.settings import RUN_GROUPS
from dcf.options.simulation import SimulationOptions
from dcf.options.spectrum import SpectrumOptions
from dcf.options.table import TableOptions

F = TypeVar("F", bound=Callable[..., Any])


class _RolesKeywords(TypedDict, total=False):
    covariates: Sequence[str] | str | None
    moderators: Sequence[str] | str | None
    weights: str | None
    cluster: str | None


class _PropensityKeywords(TypedDict, total=False):
    propensity: str | float | None
    propensity_of: Literal["given", "arm1"] | None
    propensity_arm: object


class _TableKeywords(_RolesKeywords, _PropensityKeywords, total=False):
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


class _ClusterKeywords(TypedDict, total=False):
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


class PopulationKeywords(_RolesKeywords, _PropensityKeywords, total=False):
    control: object
    alpha: float
    scale: Literal["difference", "ratio"]
    population_interval: Literal["units", "two-way", "k-cell"] | None
    k_cells: int
    block_units: int | None


class EstimateKeywords(PopulationKeywords, total=False):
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


class TuneKeywords(EstimateKeywords, total=False):
    tuning: Literal["grid", "fixed-point"]


class RunKeywords(_TableKeywords, TuneKeywords, _ClusterKeywords, total=False):
    save_distances: bool
    dry_run: bool


class ReadTrialKeywords(_TableKeywords, _ClusterKeywords, total=False):
    pass


class SimulateKeywords(_ClusterKeywords, total=False):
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


class SpectrumKeywords(_TableKeywords, total=False):
    components: int
    fill: Literal["mean", "recorded", "constant"]
    constant: float


_OF_STAGES = MethodOptions, TableOptions, BlockOptions
MODELS: dict[type, tuple[type[Options], ...]] = {
    TuneKeywords: _OF_STAGES,
    EstimateKeywords: _OF_STAGES,
    PopulationKeywords: _OF_STAGES,
    RunKeywords: RUN_GROUPS,
    ReadTrialKeywords: (TableOptions, ClusterOptions),
    SimulateKeywords: (SimulationOptions, ClusterOptions),
    SpectrumKeywords: (SpectrumOptions, TableOptions),
}
"""Where each function's keywords are declared."""


def _entries(fields: Mapping[str, FieldInfo]) -> Iterator[str]:
    """The lines of a numpydoc section on these options."""
    for name, field in fields.items():
        kinds = field.annotation, *typing.get_args(field.annotation)
        literals = (kind for kind in kinds[:2] if typing.get_origin(kind) is typing.Literal)
        choices = methods.names() if name == "method" else typing.get_args(next(literals, None))
        notes = ["{" + ", ".join(map(repr, choices)) + "}"] if choices else []
        notes.append("optional" if field.default is None else f"default {field.default!r}")
        yield f"{name} : {', '.join(notes)}"
        yield textwrap.indent(textwrap.fill(str(field.description), 92), "    ")


def with_options(function: F) -> F:
    """Show a function's `**options` one by one, in its signature and its docstring.

    The names come from `**options: Unpack[...]`, and all else from the options' models.
    """
    signature = inspect.signature(function)
    *named, options = signature.parameters.values()
    (keywords,) = typing.get_args(options.annotation)
    declared = {n: f for model in MODELS[keywords] for n, f in model.model_fields.items()}
    fields = {name: field for name, field in declared.items() if name in keywords.__annotations__}
    named += [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=field.default)
        for name, field in fields.items()
    ]
    function.__signature__ = signature.replace(parameters=named)  # type: ignore[attr-defined]
    # Python's -OO drops docstrings.
    text, heading, examples = inspect.cleandoc(function.__doc__ or "").partition("Examples\n")
    listed = "\n".join(["Other Parameters", "----------------", *_entries(fields)])
    function.__doc__ = f"{text}{listed}\n\n{heading}{examples}"
    return function
