"""What the header of a table says: which column holds what, and how its bins are bounded."""

import re
from dataclasses import replace
from itertools import groupby

from ....errors import InputError
from ..raw.table import Table
from .names import SPECTRA, Column, parse_name
from .units import units_in

#: How the header of our own table of results begins.
RESULT_TITLE = "Delensed CMB spectra from cobaya_delens"

BRACKETS = r"\[[^\[\]]{0,60}\]|\((?:[^()]|\([^()]{0,60}\)){0,60}\)"
CMB_WORD = r"(?<![a-z])(?:tt|te|ee|bb)(?![a-z])"


def stated_columns(table: Table, notes: list[str], of_curves: bool = False) -> list[Column] | None:
    """The columns as the header gives them, if it does. ``of_curves`` is as for `parse_name`."""
    return (
        _described_columns(table, notes, of_curves)
        or _named_columns(table, of_curves)
        or _names_amid_prose(table, of_curves)
    )


def _rows_of_names(table: Table) -> list[list[str]]:
    """Each header line split into words or cells, the line nearest the data first."""
    if table.names:
        return [list(table.names)]
    rows = []
    for line in reversed(table.header):
        line = re.sub(r"^[\"']?[#%!/]+\s*(columns?\s*[:=])?", "", line, flags=re.IGNORECASE)
        # A comma in brackets is part of a name, unless the brackets hold the whole list.
        shielded = re.sub(BRACKETS, lambda found: re.sub("[,;|]", " ", found[0]), line)
        cells = _cells(shielded, table.width)
        rows.append(cells if len(cells) == table.width else _cells(line, table.width))
    return rows


def _cells(line: str, width: int) -> list[str]:
    separator = next((mark for mark in ";|," if mark in line), None)
    if separator is None and line.strip().count("\t") == width - 1 > 0:
        separator = "\t"
    if separator:
        cells = line.strip().strip("|").rstrip(separator + " ").split(separator)
    elif re.fullmatch(r"(\s*\[[^\[\]]*\])+\s*", line):  # as in "[ell] [Deproj-0]"
        cells = re.findall(r"\[([^\]]*)\]", line)
    else:
        # A unit in brackets belongs to the name before it.
        name = rf"(?:{BRACKETS}|\S)+(?:\s+(?:{BRACKETS}))?"
        cells = re.findall(name, re.sub(r":\s+", ":", line).replace("1 - ", "1-"))
    if len(cells) > width and not cells[0].strip():
        cells = cells[1:]
    return [cell.strip().strip("\"'") for cell in cells]


def _parse_row(names: list[str], of_curves: bool) -> list[Column]:
    """A loose name counts only if no plain one has its role: TT(best fit) beside TT is unknown."""
    columns = [parse_name(name, of_curves) for name in names]
    plain = [column for column in columns if not column.is_loose]
    taken = {column.role.partition("_")[0] for column in plain}
    for index, column in enumerate(columns):
        is_taken = any(c.spectrum in SPECTRA for c in plain) if of_curves else column.role in taken
        if column.is_loose and is_taken:
            columns[index] = Column("unknown", name=column.name, unit=column.unit)
    return columns


def _named_columns(table: Table, of_curves: bool) -> list[Column] | None:
    """The columns as a row of names gives them; None if the header has no such row."""
    misfit = None
    for names in _rows_of_names(table):
        if of_curves and any(re.fullmatch(r"[=:\d.–-]+", name) for name in names[1:]):
            continue  # a statement such as "ell_min = 2"
        columns = _parse_row(names, of_curves)
        roles = [column.role for column in columns]
        has_ell = "ell" in roles or "lmin" in roles
        all_known = "unknown" not in roles and "value" in roles
        if of_curves:
            all_known = all(column.spectrum or column.role == "ell" for column in columns)
            if not has_ell and (curves := _curves_after_ell(table, columns)):
                return [Column("ell"), *curves]
        if len(columns) == table.width and (has_ell or all_known):
            return (None if all_known else _names_amid_prose(table, of_curves)) or columns
        if all_known and len(columns) > (2 if of_curves else 1):
            misfit = names
    if misfit:
        cause = f"the header names {len(misfit)} columns, and it has {table.width}"
        hint = f"compare {' '.join(misfit)!r} with line {table.line_numbers[0]}"
        raise InputError(f"{cause}: {hint}.", "Set $columns.")
    return None


def _curves_after_ell(table: Table, columns: list[Column]) -> list[Column] | None:
    """The curves in a row of names that leaves out the first column, or calls it something new."""
    if len(columns) == table.width - 1 and all(column.spectrum for column in columns):
        return columns
    if len(columns) != table.width or columns[0].spectrum:
        return None
    # A title may have as many words as there are columns, but not words like these.
    are_names = table.width > 2 and all(c.spectrum or "_" in c.name for c in columns[1:])
    is_csv = ",".join(column.name for column in columns) in table.header
    return columns[1:] if are_names or is_csv or table.names else None


def _names_amid_prose(table: Table, of_curves: bool) -> list[Column] | None:
    """An unbroken list of known names, one per column, as in "The columns are: l, TT, EE"."""
    for line in reversed(table.header):
        for clause in re.split(r"[:=] |\. ", re.sub(r"\[[^\]]*\]", "", line)):
            words = [parse_name(word) for word in re.findall(r"[^\s,;#]+", clause) if word != "and"]
            for is_known, group in groupby(words, lambda c: c.role != "unknown" and not c.is_loose):
                columns = [column for column in group if re.search(r"\w", column.name)]
                roles = {column.role for column in columns}
                has_ell = roles & {"ell", "lmin"}
                if is_known and len(columns) == table.width and has_ell and "value" in roles:
                    return _parse_row([column.name for column in columns], of_curves)
    return None


def listed_spectra(table: Table) -> list[Column] | None:
    """The columns of noise whose header has a sentence such as "The noise of EE, BB and TT"."""
    text = " ".join(table.header).lower()
    for listed in re.findall(rf"{CMB_WORD}(?:(?:[ ,;]+|,? and ){CMB_WORD})+", text):
        names = re.findall(CMB_WORD, listed)
        if len(names) == table.width - 1:
            return [parse_name(name) for name in ("ell", *names)]
    return None


def mentioned_spectra(table: Table) -> list[str]:
    """The CMB spectra that the header speaks of in any way, in the order of their first mention."""
    words = re.findall(r"[a-z]{2,}", " ".join(table.header).lower())
    spectra = [parse_name(word, of_curves=True).spectrum for word in dict.fromkeys(words)]
    return [name for name in dict.fromkeys(spectra) if name in ("tt", "ee", "bb")]


def sole_spectrum(table: Table) -> str | None:
    """The spectrum of a file whose header speaks of only one."""
    text = " ".join(table.header).lower()
    found = set(re.findall(CMB_WORD, text))
    is_of_both = "pol" in text and ("temp" in text or found == {"tt"})
    return found.pop() if len(found) == 1 and not is_of_both else None


def _described_columns(table: Table, notes: list[str], of_curves: bool) -> list[Column] | None:
    """The columns of a header that describes each as "Column 2 = ...", as WMAP's do."""
    text = " ".join(line.strip("#\"',; \t") for line in table.header).lower()
    parts = re.split(r"column[\s,;]*(\d+)[\s,;]*[=:]", text)
    descriptions = {int(n): words for n, words in zip(parts[1::2], parts[2::2], strict=True)}
    if not descriptions:
        return None
    if max(descriptions) > table.width:
        stated = f"the header describes {max(descriptions)} columns"
        found = f"line {table.line_numbers[0]} has {table.width}"
        raise InputError(f"{stated}, but {found}.", "Set $columns.")
    columns: list[Column] = []
    for number in range(1, table.width + 1):
        words = " ".join(descriptions.get(number, "").split())
        column = replace(_parse_description(words, of_curves), name=f"column {number}")
        if of_curves and len(units := units_in([words])) == 1:
            column = replace(column, unit=units.pop())
        measured = [other.role for other in columns if other.role in ("value", "error", "skip")]
        # An error belongs to the spectrum just before it; later ones are its parts.
        if column.role == "error" and measured[-1:] != ["value"]:
            column = Column("skip")
        if column.role == "value" and re.search(r"\bweight(ed|s)", words):
            notes.append("The bins are weighted means, but the file does not give the weights.")
        columns.append(column)
    return columns


def _parse_description(words: str, of_curves: bool) -> Column:
    opening = re.split(r"[.,] ", words)[0]
    if re.search(r"portion|attributed|\b(tb|eb)\b", opening):
        return Column("skip")
    if re.search(r"error|uncertaint", opening):
        return Column("error")
    if re.search(r"(smallest|lowest|minimum) (l|multipole)\b", opening):
        return Column("lmin")
    if re.search(r"(largest|highest|maximum) (l|multipole)\b", opening):
        return Column("lmax")
    if spectrum := re.search(r"\b(tt|te|ee|bb)\b", opening):
        if re.search(r"limit|bound", opening):
            return Column("unknown")
        return Column("value", spectrum[1], _described_factor(words))
    if "multipole" in opening:
        return Column("ell")
    return parse_name(opening, of_curves) if opening else Column("unknown")


def _described_factor(words: str) -> str | None:
    # The first formula counts: TE files go on to say which form they do not use.
    compact = re.sub(r" ?([(+/*]) ?", r"\1", words).replace("*", "")
    formula = re.search(r"(\bl)?\(l\+1\)(c_?l)?/\(?2pi|c_?l\b", compact)
    if formula is None:
        return None
    return "dl" if formula[1] else "dl_over_ell" if formula[0].startswith("(") else "cl"


def included_edges(header: str) -> tuple[bool, bool] | None:
    """Whether a header says that a bin includes its lower edge, and its upper one, if it does."""
    text = re.sub(r"≤|=<|\\leq?", "<=", header.lower())
    lower = r"(?:(?:l|ell)_?(?:min|low?|left)|lower)"
    upper = r"(?:(?:l|ell)_?(?:max|hi(?:gh)?|right)|upper)"
    if found := re.search(rf"{lower} ?<(=?) ?(?:l|ell) ?<(=?) ?{upper}", text):
        return bool(found[1]), bool(found[2])
    found = re.search(rf"([\[(]) ?{lower} ?, ?{upper} ?([\])])", text)
    if found and found[1] + found[2] != "()":  # which may be plain brackets
        return found[1] == "[", found[2] == "]"
    excluded = r"(?:exclu(?:ded|sive)|not inclu(?:ded|sive))"
    filler = r"(?: (?:bin|edges?|bounds?|limits?|is|are)\b)*[ (:]+"
    is_lower_out, is_upper_out = (
        re.search(rf"{edge}{filler}{excluded}|(?:excluding|not including)(?: the)? {edge}", text)
        for edge in (lower, upper)
    )
    return (not is_lower_out, not is_upper_out) if is_lower_out or is_upper_out else None


def delensed_columns(table: Table) -> range:
    """The columns that hold our own delensed spectra, counted from 0, even in an edited copy."""
    for names in _rows_of_names(table):
        if len(names) == table.width and {"delensed", "delensed_error"} <= set(names):
            return range(names.index("delensed"), names.index("delensed") + 1)
    if any(RESULT_TITLE in line for line in table.header):
        return range(3, 4) if table.width == 5 else range(table.width)
    return range(0)


def mentioned_factor(table: Table) -> str | None:
    """The ℓ factor, "dl" or "cl", if the header's prose speaks of just one of them."""
    text = " ".join(table.header).lower().replace("ell", "l")
    says_dl = re.search(r"\bd_?l\b|l ?\*? ?\(l ?\+ ?1\)[^,;]{0,12}/ ?\(?2", text)
    says_cl = re.search(r"\braw\b", text)
    return None if bool(says_dl) == bool(says_cl) else "dl" if says_dl else "cl"
