"""The unit that a column's name or a header states, for every kind of table."""

import re
import unicodedata
from collections.abc import Iterable

from ....base.units import ARCMIN, TO_MUK2
from ..raw.table import Table

#: The factor to μK² from each unit of power. Only noise may have those that `TO_MUK2` lacks.
POWER_UNITS = {**TO_MUK2, "nK2": 1e-6}
POWER_UNITS |= {f"{unit} arcmin2": factor * ARCMIN**2 for unit, factor in POWER_UNITS.items()}

_PREFIXES = {"μ": "mu", "u": "mu", "micro": "mu", "milli": "m", "nano": "n"}
_SQUARE = r"(?:[\])]? ?(?:\^|\*\*) ?2|[\])]?2| squared)"
_UNIT = re.compile(
    r"(?P<number>(?<![\w.^])\d[\d.e^+-]{0,20}[ *×(]{0,5})?"
    # A unit starts a word, except in a name such as TTuK2.
    r"(?:(?<![a-z])|(?=(?:μ|mu|u|m)k\W*2))"
    r"(?:(?P<prefix>μ|mu|micro|u|milli|m|nano|n)[ _-]?)?k(?:elvin)?(?:[ _]?cmb)?(?![a-z])"
    rf"(?P<square>{_SQUARE})?(?:[ ·*×._-]*(?P<arcmin>arcmin)(?P<both_squared>{_SQUARE})?)?"
)
#: What comes before a unit that a header announces as one.
_ANNOUNCEMENT = re.compile(r"\bunits?\b(?: of| is| are)?[ :=(\[]*$")


def plain_text(text: str) -> str:
    """The text in lower case and without LaTeX's markup, so that μK² has few spellings."""
    text = unicodedata.normalize("NFKC", text).lower()
    text = re.sub(r"\\(?:math|text)?(?:rm|it|bf|sf|cal)|\\text(?!mu)|\\[,;:! ]|[{}$]", "", text)
    return re.sub(r"\\(?:text|up)?mu[ ~]*", "μ", text)


def _unit_of(match: re.Match[str]) -> str | None:
    """A key of `POWER_UNITS`; or the text itself, for another unit such as μK arcmin."""
    if not (match["prefix"] or match["square"] or match["arcmin"]):
        return None  # just the letter k
    is_power = match["both_squared"] if match["arcmin"] else match["square"]
    if match["number"] or not is_power:
        return match[0].strip()
    prefix = _PREFIXES.get(match["prefix"], match["prefix"] or "")
    return f"{prefix}K2 arcmin2" if match["arcmin"] else f"{prefix}K2"


def parse_unit(name: str) -> tuple[str, str | None]:
    """A column's name as `plain_text` without its unit, and that unit."""
    text = plain_text(name)
    for match in _UNIT.finditer(text):
        if unit := _unit_of(match):
            return text[: match.start()] + text[match.end() :], unit
    return text, None


def units_in(lines: Iterable[str]) -> set[str]:
    """The units that these lines of a header state."""
    clauses = [clause for line in lines for clause in re.split(r"[,;]|\. ", plain_text(line))]
    matches = [match for clause in clauses for match in _UNIT.finditer(clause)]
    return {unit for match in matches if (unit := _unit_of(match)) and _is_statement(match)}


def _is_statement(match: re.Match[str]) -> bool:
    """Whether a unit is the table's, and not that of a number or of a term in a formula."""
    before, after = match.string[: match.start()][-200:], match.string[match.end() :]
    is_scaled = match["square"] and not match["arcmin"] and before.endswith(("[", " in "))
    if is_scaled or _ANNOUNCEMENT.search(before):  # as in [1e-6 uK^2], which is refused
        return True
    if _unit_of(match) not in POWER_UNITS:
        return False
    if "=" not in before:
        return True
    # A formula may still end with the unit of the whole, as in "D_l = l(l+1)C_l/2pi [uK^2]".
    is_factor = re.search(r"[*/×·+=][ (\[]*$", before) or re.match(r"[ )\]]*([*/×·+^]|exp)", after)
    return not is_factor and (not match["arcmin"] or before.rstrip(" ([").endswith(" in"))


def stated_units(table: Table) -> str | None:
    """The unit of the CMB spectra, if the header states exactly one or the file is Planck's."""
    found = units_in(table.header) & TO_MUK2.keys()
    if not found and table.file_name.startswith("COM_PowerSpect_CMB"):
        return "muK2"
    if not found and "dimensionless" in " ".join(table.header).lower():
        return "1"
    return found.pop() if len(found) == 1 else None
