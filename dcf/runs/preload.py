"""Runs in each worker process that dcf starts, before it loads the numerical libraries."""

from dcf.execution.startup import prepare_process

prepare_process()
