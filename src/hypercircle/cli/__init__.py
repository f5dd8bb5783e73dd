"""The command line: thin commands over the Python interface."""

from hypercircle.cli.program import main

__all__ = ["main"]
