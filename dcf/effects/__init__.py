"""Held-out cells, intervals, population effects, moderators, rollouts and policies."""
