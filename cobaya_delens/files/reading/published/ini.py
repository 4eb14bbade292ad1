"""The settings of a .dataset file, which getdist reads, with DEFAULT and INCLUDE."""

import os
import re
from pathlib import Path

from ....base.limits import LARGEST_ELL
from ....errors import InputError
from ..raw.table import file_bytes
from ..raw.text import parse_number

_LARGEST_MB = 1


class Settings:
    """A file's settings, or else ``defaults``. ``given`` has the text of each key that is set."""

    def __init__(self, path: Path, defaults: dict[str, str] | None = None) -> None:
        from getdist import IniFile  # it takes a second to import

        if defaults is None:
            file_bytes(path, _LARGEST_MB)
        try:
            ini = IniFile(defaults or os.fspath(path))
        except Exception as error:  # getdist has no error of its own
            raise InputError(f"is not a readable .dataset file ({error}). Correct it.") from None
        values = {key: text.partition("#")[0].strip() for key, text in ini.params.items()}
        self.given = {key: text for key, text in values.items() if text}
        # getdist looks for files beside the last file that it included.
        self._folders = Path(ini.original_filename or path).parent, path.parent

    def text(self, key: str, default: str | None = None) -> str:
        if (value := self.given.get(key, default)) is None:
            raise InputError(f"is no CMBlikes or plik_lite data set: it lacks the setting {key}.")
        return value

    def number(self, key: str, default: float | None = None) -> float:
        text = self.text(key, None if default is None else str(default))
        if (value := parse_number(text)) is None or not abs(value) <= LARGEST_ELL:
            raise InputError(f"its {key} is {text!r}. Correct it to a number up to {LARGEST_ELL}.")
        return value

    def integers(self, key: str) -> list[int]:
        if not all(word.isdecimal() for word in self.text(key, "").split()):
            raise InputError(f"its {key} is {self.text(key)!r}. Give whole numbers, with spaces.")
        return [int(word) for word in self.text(key, "").split()]

    def flag(self, key: str, default: str) -> bool:
        if (letter := self.text(key, default).strip(".")[:1].upper()) not in ("T", "F"):
            raise InputError(f"its {key} is {self.text(key)!r}. Correct it to T or F.")
        return letter == "T"

    def file(self, key: str, default: str | None = None, band: int = 0) -> Path:
        """The file that a key names, with the number of a ``band`` in place of %u."""
        name = Path(os.path.expanduser(re.sub("%[udi]", str(band), self.text(key, default))))
        paths = [folder / name for folder in self._folders]
        return next((path for path in paths if os.path.exists(path)), paths[0])
