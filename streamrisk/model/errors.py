"""The one error that users are meant to see."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message says what is wrong and how to fix it.

    `place` is a file and line. `key` names the setting or column at fault, so that a reader can look the line up.
    """

    def __init__(self, message: str, place: str = "", *, key: str = "") -> None:
        super().__init__(f"{place}: {message}" if place else message)
        self.message = message
        self.place = place
        self.key = key


class ConflictError(InputError):
    """An instruction's id has been used before, with other content."""


def require(holds: bool, key: str, message: str) -> None:
    """Raises `InputError` for `key` unless `holds` is true. Write the condition so that NaN fails it."""
    if not holds:
        raise InputError(f"{key} {message}", key=key)


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the nearest known word, with a leading space. It is empty if no word is close."""
    by_case = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), by_case, n=1)
    return f' Did you mean "{by_case[nearest[0]]}"?' if nearest else ""
