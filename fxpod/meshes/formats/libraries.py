"""The optional libraries that some formats need."""

from importlib import import_module
from typing import Any

from fxpod.errors import InputError


def library(name: str) -> Any:
    """Import a package, or say how to get it."""
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(f"reading it needs {name} ({error}): pip install {name}") from None
