"""Importing the optional packages when they are first needed."""

import importlib
from types import ModuleType


def import_extra(module_name: str, extra_name: str) -> ModuleType:
    """Import an optional module, or say which extra of jaxsrf installs it."""
    try:
        return importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        # What is absent may be a package that this one needs.
        absent = (error.name or module_name).partition(".")[0]
        raise ModuleNotFoundError(
            f"This needs the package {absent}, which is not installed. In your clone of "
            f'jaxsrf, run: pip install ".[{extra_name}]"',
            name=error.name,
        ) from None
