"""The libraries that only some formats and sources need."""

from importlib import import_module
from types import ModuleType

from streamrisk.model.errors import InputError


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Raises `InputError` with the install command if the module, or a library that it imports, is missing."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        cure = f'In streamrisk\'s folder, run: pip install ".[{extra}]"'
        raise InputError(f'{purpose} needs the extra "{extra}", since {error.name} is not installed. {cure}') from None
