"""The mappings in which users give options, and the YAML files that hold them."""

from collections.abc import Callable, Collection, Iterable, Mapping
from difflib import get_close_matches
from typing import Any

from ..errors import InputError, printable
from .checks import MISSING_SPACE


def check_keys(given: Iterable[Any], place: str, keys: Collection[str], remedy: str = "") -> None:
    """Refuse any of the ``given`` keys that is not among ``keys``, and suggest the nearest one.

    Messages call the mapping ``place``. They end with ``remedy``, or else list the keys.
    """
    unknown = [key for key in given if key not in keys]
    if not unknown:
        return
    sentences = [f"Unknown entry in {place}: {', '.join(map(repr, unknown))}."]
    first = str(unknown[0])
    if MISSING_SPACE.match(first):
        sentences.append("In YAML, a space must follow the colon.")
    elif nearest := get_close_matches(first.lower(), keys, n=1, cutoff=0.5):
        sentences.append(f"Did you mean {nearest[0]}?")
    sentences.append(remedy or f"Use one of {', '.join(keys)}.")
    raise InputError(" ".join(sentences))


def checked_block(
    block: Any,
    place: str,
    keys: Collection[str] | None,
    required: Collection[str] = (),
    *,
    keep_nulls: bool = False,
) -> dict[Any, Any]:
    """``block`` as a dict, if it is a mapping with the ``required`` keys and no unknown ones.

    ``keys`` lists all that are known, and None allows any. Messages call the block ``place``.
    Entries that are None are left out, unless ``keep_nulls`` is set.
    """
    if not isinstance(block, Mapping):
        with_keys = f" with keys out of {', '.join(keys)}" if keys else ""
        raise InputError(
            f"Give {place} as a mapping{with_keys}; got {printable(repr(block)[:60])}. In YAML, "
            "write lines of the form key: value, with a space after the colon."
        )
    if keys is not None:
        check_keys(block, place, keys)
    if missing := [key for key in required if block.get(key) is None]:
        raise InputError(f"{place} has no {' or '.join(missing)}. Add it.")
    return {key: value for key, value in block.items() if keep_nulls or value is not None}


def loaded_yaml(load: Callable[[], Any], label: str = "") -> Any:
    """What ``load`` reads from a user's YAML file, with any failure as a one-line `InputError`.

    The message starts with ``label``. Leave that out inside `reading`, which names the file.
    """
    try:
        return load()
    except InputError:
        raise
    except OSError as error:
        problem = f"cannot be opened ({error.strerror or error}). Check the path."
    except Exception as error:  # besides their own errors, the parsers let many others through
        problem = f"is not valid YAML ({one_line(error)}). Correct it."
    raise InputError(f"{label} {problem}".lstrip())


def one_line(error: Exception) -> str:
    """Another library's message without its line breaks."""
    return " ".join(str(error).split())
