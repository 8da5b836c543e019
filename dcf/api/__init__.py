"""The functions that users call, gathered for `dcf` to load on first use."""

from dcf.api.running import launch, open_results, read_trial, run, simulate, spectrum
from dcf.api.stages import cell_effects, distances, estimate, population, tune
from dcf.results.results import Results
from dcf.studies.excursion import average_excursion, excursion_effects
from dcf.studies.policies import best_arm, policy_value, regret
from dcf.studies.validation import validate
