"""The error that users see, and helpers for wording it."""

import difflib
import importlib
import re
from collections.abc import Iterable
from types import ModuleType

_SECRET_NAME = r"[\w.-]{0,40}(?:token|secret|signature|credential|(?:api|access|account)[_.-]?key)\w{0,20}|sig"
_PASSWORD_NAME = r"password|passwd|pwd|accountkey"
# The group of each pattern is kept, and the rest of its match is hidden. Hiding too much is the smaller fault.
_CREDENTIALS = (
    # user:password@, where the user may hold an @ and the password anything, even a blank
    r"(\w://)[^\s/:]*:\S*(?=@)",
    r"(\w://)[^\s/:]*:(?!\d+\b|\s)[^\n@]{1,60}(?=@)",
    # A token in place of the user. In abfss://container@account that part is no secret.
    r"(\b(?:https?|s3[an]?|gs|s?ftps?|hf)://)[^\s/]+(?=@)",
    # Libraries quote a URL without its scheme, and a path that is normalised has lost a slash.
    r"((?:^|[\s'\"(]|\w:/))[\w.%+-]+:(?!/)[^\s'\"]+(?=@[\w.-]+[:/])",
    r"(\w://[^\s?]*\?)[^\s'\"]+",
    rf"([?&;#](?:{_SECRET_NAME})=)[^\s;&'\"]+",
    rf"((?:{_PASSWORD_NAME})=)[^\s;&'\"]+",
    r"(\bAuthorization['\"]?: ['\"]?\w+ )[^\s'\"]+",
)
# Lengths in characters.
_LONGEST_URL = 4096
_LONGEST_ITEM = 120
_LONGEST_CAUSE = 300


def redact(text: str) -> str:
    """Hide the parts of any URL or connection string in `text` that can hold a credential."""
    for pattern in _CREDENTIALS:
        text = re.sub(pattern, r"\1***", text, flags=re.IGNORECASE)
    return text


def excerpt(text: str, length: int) -> str:
    """The first `length` characters of a text, with no credential.

    The text is redacted before it is cut, because a password that has lost the @ after it would not be recognised.
    """
    return redact(text[: length + _LONGEST_URL])[:length]


class PasError(Exception):
    """Something that the user can put right. The message names the cause and the cure."""

    def __init__(self, message: str) -> None:
        super().__init__(redact(message))


class NoRows(PasError):
    """An input is empty. Some callers can do without it."""


class Absent(NoRows):
    """An input is not there at all."""


class ChangeFound(Exception):
    """With `fail_on_change`, the newest period has changed. It is raised after all outputs are written.

    Attributes:
        result: What the run would have returned.
    """

    def __init__(self, message: str, result: object = None) -> None:
        super().__init__(message)
        self.result = result


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence naming the nearest choice, with a leading space, or nothing."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def listed(items: Iterable[object], most: int = 5) -> str:
    """The first `most` items for a message, and how many more there are.

    >>> listed("abcd", most=2)
    "'a', 'b' and 2 more"
    """
    values = list(items)
    text = ", ".join(_short_repr(value) for value in values[:most])
    if len(values) > most:
        text += f" and {len(values) - most:,} more"
    return text


def _short_repr(item: object) -> str:
    text = repr(item)
    start = excerpt(text, _LONGEST_ITEM)
    return f"{start}…" if len(text) > _LONGEST_ITEM else start


def first_line(error: BaseException) -> str:
    """The first line of an error's message, or the name of its class if it has none."""
    lines = str(error).strip().splitlines()
    return excerpt(lines[0], _LONGEST_CAUSE) if lines else type(error).__name__


def safe_cause(error: BaseException) -> BaseException | None:
    """The error, for `raise … from`, or None if it holds a credential, which the traceback would print."""
    return error if redact(str(error)) == str(error) else None


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise PasError(
            f"This needs {module}, which could not be imported ({first_line(error)}). "
            f"Install the extra pas_spark[{extra}]: in a checkout, pip install '.[{extra}]'."
        ) from error
