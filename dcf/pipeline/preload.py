"""Runs in each worker process that dcf starts, before it loads the numerical libraries."""

from dcf.startup import spare_the_collector

spare_the_collector()
