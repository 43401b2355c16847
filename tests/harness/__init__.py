"""What end-to-end tests and benchmarks share. docs/testing.md is its manual."""

from .common import BIN, ROOT, TOOLS, endpoint, wait_for

__all__ = ["BIN", "ROOT", "TOOLS", "endpoint", "wait_for"]
