"""The `qbdcore` command."""

from qbdcore.cli._main import main

__all__ = ["main"]
