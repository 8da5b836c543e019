"""The release, and the version of what it writes to disk."""

__version__ = "0.3.0"

FORMAT_VERSION = 3
"""Raise it whenever the last release would misread a folder, and add a fixture of the new one.

2 records who chose each setting, and holds methods, sources and model state that 1 does not know.
3 stores the state of `auto` and `joint` by name, where 2 packed it by position.
"""
