"""Small trials as long tables."""

import numpy as np
import pandas as pd


def long_table(**columns):
    """From (units, times) arrays, and any that broadcast to that shape."""
    arrays = dict(zip(columns, np.broadcast_arrays(*columns.values()), strict=True))
    unit, time = np.indices(arrays["outcome"].shape)
    return pd.DataFrame({n: a.ravel() for n, a in {"unit": unit, "time": time, **arrays}.items()})


def rollout_table(drift):
    """High units switch first, and gain 0.5 at once and 0.1 more in each later period."""
    rng, time = np.random.default_rng(1), np.arange(20)
    level = np.sort(rng.normal(size=(120, 1)), axis=0)
    elapsed = time - np.linspace(28, 8, 120).astype(int)[:, None]
    gain = np.where(elapsed >= 0, 0.5 + 0.1 * elapsed, 0)
    outcome = 20 + level * (1 + drift * time) + gain + rng.normal(0, 0.2, gain.shape)
    return long_table(outcome=outcome, treatment=(elapsed >= 0).astype(int), effect=gain)
