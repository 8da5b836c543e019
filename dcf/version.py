"""The release, and the version of what it writes to disk."""

__version__ = "0.2.0"

FORMAT_VERSION = 1
