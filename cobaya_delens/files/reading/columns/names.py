"""What column names and header text say about a table."""

import re
import unicodedata
from dataclasses import dataclass, replace
from itertools import groupby

from ....errors import InputError
from ..raw.table import Table

SPECTRA = ("tt", "te", "ee", "bb", "pp")


@dataclass(frozen=True)
class Column:
    """The meaning of one column.

    ``role`` is ell, single_ell, lmin, lmax, value, error, error_minus, error_plus, skip or
    unknown. ``factor`` is "dl", "cl" or "dl_over_ell" where the name says so. ``field`` is what
    a potential is called: "phi", "kappa" or "deflection". ``spectrum`` is "other" for a
    skipped one, such as EB.
    """

    role: str
    spectrum: str | None = None
    factor: str | None = None
    field: str | None = None
    name: str = ""


#: Spectra that are not read. An error column after one of them is theirs.
OTHER_SPECTRA = (
    r"(cl|dl)?(tp|pt|ep|pe|tb|bt|eb|be|tphi|ephi|dt|de)|ext|[te]xp|px[te]|.*xw\d+|w\d+x.*"
)

FIXED_NAMES = {
    "ell": r"(l|ell|ells|ls|multipoles?|multipolel|multipolemoment)(av|avg|eff|mean|b|bin|mid"
    r"|cent(er|re)|c)?|(mean|eff|bin)(l|ell)|bincent(er|re)",
    "single_ell": r"singleell",
    "lmin": r"(l|ell)(min|lo|low|left)",
    "lmax": r"(l|ell)(max|hi|high|right)",
    "skip": r"|skip|bin|band|index|bestfit|ahat",
}
SPECTRUM_NAMES = (
    (r"tt|txt", "tt", None),
    (r"te|et|txe", "te", None),
    (r"ee|exe", "ee", None),
    (r"bb|bxb", "bb", None),
    (r"pp|pxp|phiphi|phi|psipsi|φφ|ψψ", "pp", "phi"),
    (r"kk|kappakappa|kappa|κκ", "pp", "kappa"),
    (r"dd|deflection", "pp", "deflection"),
)
ERROR_WORD = (
    r"errors?|err|sigma|sig|stddev|std|uncertainty|unc|delta|σ|δ|^d(?=[dc](?:l|ell)|tt|ee|bb|te)"
)
MINUS_WORD = r"minus|lower|low|down|lo$"
PLUS_WORD = r"plus|upper|high|up|hi$"
QUANTITY = r"[dc](?:ell|l|b)?"
UNIT = r"(?:μ|\\?mu|micro|u|m|\b|(?<=_))[ _]?k(?:_?cmb)?[\])}]?(?:\^|\*\*)?\{?2"
BRACKETS = r"\[[^\[\]]{0,60}\]|\([^()]{0,60}\)"

#: How the header of our own table of results begins.
RESULT_TITLE = "Delensed CMB spectra from cobaya_delens"


def parse_name(name: str) -> Column:
    """The meaning of a name such as ``L``, ``2:TT``, ``-dDl`` or ``D_ell^EE [uK^2]``."""
    text = unicodedata.normalize("NFKC", name).lower().strip().strip("\"'")
    text = re.sub(r"^\d+:|\\(?:rm|mathrm|mathcal)|\[[^\]]*\]$|\(dimensionless\)", "", text)
    text = re.sub(UNIT, "", text)
    word = re.sub(r"[\W_]", "", text)
    for role, pattern in FIXED_NAMES.items():
        if re.fullmatch(pattern, word):
            return Column(role, name=name)
    if re.fullmatch(OTHER_SPECTRA, word):
        return Column("skip", "other", name=name)
    role = "value"
    word, is_error = re.subn(ERROR_WORD, "", word, count=1)
    if is_error:
        word, is_minus = re.subn(MINUS_WORD, "", word, count=1)
        word, is_plus = re.subn(PLUS_WORD, "", word, count=1)
        signs = text.strip()[:1] + text.strip()[-1:]
        role = "error"
        if is_minus or is_plus or ("-" in signs) != ("+" in signs):
            role = "error_minus" if is_minus or "-" in signs else "error_plus"
    for pattern, spectrum, field in (*SPECTRUM_NAMES, (r"|value|power|bandpower", None, None)):
        if match := re.fullmatch(f"({QUANTITY})?(?:{pattern})({QUANTITY})?", word):
            quantity = match[1] or match[2]
            return Column(role, spectrum, quantity and quantity[0] + "l", field, name)
    return Column("unknown", name=name)


def header_names(table: Table) -> list[list[str]]:
    """Each header line split into words or cells, the line nearest the data first."""
    rows = []
    for line in reversed(table.header):
        line = re.sub(r"^[\"']?[#%!/]+\s*(columns?\s*[:=])?", "", line, flags=re.IGNORECASE)
        separator = next((mark for mark in ";|," if mark in line), None)
        if separator is None and line.strip().count("\t") == table.width - 1 > 0:
            separator = "\t"
        if separator:
            cells = line.strip().strip("|").rstrip(separator + " ").split(separator)
        else:
            # A unit in brackets belongs to the name before it.
            name = rf"(?:{BRACKETS}|\S)+(?:\s+(?:{BRACKETS}))?"
            cells = re.findall(name, re.sub(r":\s+", ":", line))
            if re.fullmatch(r"(\s*\[[^\[\]]*\])+\s*", line):  # as in "[ell] [Deproj-0]"
                cells = re.findall(r"\[([^\]]*)\]", line)
        if len(cells) > table.width and not cells[0].strip():
            cells = cells[1:]
        rows.append([cell.strip().strip("\"'") for cell in cells])
    return rows


def _names_amid_prose(table: Table) -> list[Column] | None:
    """An unbroken list of known names, one per column, as in "The columns are: l, TT, EE"."""
    for line in reversed(table.header):
        for clause in re.split(r"[:=] |\. ", re.sub(r"\[[^\]]*\]", "", line)):
            words = [parse_name(word) for word in re.findall(r"[^\s,;#]+", clause) if word != "and"]
            for is_known, group in groupby(words, lambda column: column.role != "unknown"):
                columns = [column for column in group if re.search(r"\w", column.name)]
                roles = {column.role for column in columns}
                has_ell = roles & {"ell", "lmin"}
                if is_known and len(columns) == table.width and has_ell and "value" in roles:
                    return columns
    return None


def named_columns(table: Table) -> list[Column] | None:
    """The columns as a row of names gives them; None if the header has no such row."""
    misfit = None
    for names in [list(table.names)] if table.names else header_names(table):
        columns = [parse_name(name) for name in names]
        roles = [column.role for column in columns]
        has_ell = "ell" in roles or "lmin" in roles
        all_known = "unknown" not in roles and "value" in roles
        if len(columns) == table.width and (has_ell or all_known):
            return (None if all_known else _names_amid_prose(table)) or columns
        if all_known and len(columns) > 1:
            misfit = names
    if misfit:
        raise InputError(
            f"the header names {len(misfit)} columns ({' '.join(misfit)}), but line "
            f"{table.line_numbers[0]} has {table.width}.",
            "Set $columns.",
        )
    return _names_amid_prose(table)


def described_columns(table: Table) -> tuple[list[Column], list[str]] | None:
    """The columns of a header that describes each as "Column 2 = ...", as WMAP's do."""
    text = " ".join(line.strip("#\"',; \t") for line in table.header).lower()
    parts = re.split(r"column[\s,;]*(\d+)[\s,;]*[=:]", text)
    descriptions = {int(n): words for n, words in zip(parts[1::2], parts[2::2], strict=True)}
    if not descriptions:
        return None
    if max(descriptions) > table.width:
        raise InputError(
            f"the header describes {max(descriptions)} columns, but line "
            f"{table.line_numbers[0]} has {table.width}.",
            "Set $columns.",
        )
    columns: list[Column] = []
    notes = []
    for number in range(1, table.width + 1):
        words = " ".join(descriptions.get(number, "").split())
        column = replace(_parse_description(words), name=f"column {number}")
        measured = [other.role for other in columns if other.role in ("value", "error", "skip")]
        # An error belongs to the spectrum just before it; later ones are its parts.
        if column.role == "error" and measured[-1:] != ["value"]:
            column = Column("skip")
        if column.role == "value" and re.search(r"\bweight(ed|s)", words):
            notes.append("The bins are weighted means, but the file does not give the weights.")
        columns.append(column)
    return columns, notes


def _parse_description(words: str) -> Column:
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
    return parse_name(opening) if opening else Column("unknown")


def _described_factor(words: str) -> str | None:
    # The first formula counts: TE files go on to say which form they do not use.
    formula = re.search(
        r"(\bl)?\(l\+1\)(c_?l)?/\(?2pi|c_?l\b",
        re.sub(r" ?([(+/*]) ?", r"\1", words).replace("*", ""),
    )
    if formula is None:
        return None
    return "dl" if formula[1] else "dl_over_ell" if formula[0].startswith("(") else "cl"


def units_in(text: str) -> set[str]:
    """The units of a CMB spectrum that a text mentions, as the option ``units`` spells them."""
    prefixes = {re.split(r"[ _]?k", unit)[0] for unit in re.findall(UNIT, text.lower())}
    return {{"": "K2", "m": "mK2"}.get(prefix, "muK2") for prefix in prefixes}


def included_edges(header: str) -> tuple[bool, bool] | None:
    """Whether a header says that a bin includes its lower edge, and its upper one, if it does."""
    text = re.sub(r"≤|=<|\\leq?", "<=", header.lower())
    lower, upper = (
        r"(?:(?:l|ell)_?(?:min|low?|left)|lower)",
        r"(?:(?:l|ell)_?(?:max|hi(?:gh)?|right)|upper)",
    )
    if found := re.search(rf"{lower} ?<(=?) ?(?:l|ell) ?<(=?) ?{upper}", text):
        return bool(found[1]), bool(found[2])
    if (found := re.search(rf"([\[(]) ?{lower} ?, ?{upper} ?([\])])", text)) and (
        found[1] + found[2] != "()"  # which may be plain brackets
    ):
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
    for names in header_names(table):
        if len(names) == table.width and {"delensed", "delensed_error"} <= set(names):
            return range(names.index("delensed"), names.index("delensed") + 1)
    if any(RESULT_TITLE in line for line in table.header):
        return range(3, 4) if table.width == 5 else range(table.width)
    return range(0)


def stated_units(table: Table) -> str | None:
    """The unit of the CMB spectra, if the header mentions exactly one or the file is Planck's."""
    found = units_in(text := " ".join(table.header).lower())
    if not found and table.file_name.startswith("COM_PowerSpect_CMB"):
        return "muK2"
    if not found and "dimensionless" in text:
        return "1"
    return found.pop() if len(found) == 1 else None


def mentioned_factor(table: Table) -> str | None:
    """The ℓ factor, "dl" or "cl", if the header's prose speaks of just one of them."""
    text = " ".join(table.header).lower().replace("ell", "l")
    says_dl = re.search(r"\bd_?l\b|l ?\*? ?\(l ?\+ ?1\)[^,;]{0,12}/ ?\(?2", text)
    says_cl = re.search(r"\braw\b", text)
    return None if bool(says_dl) == bool(says_cl) else "dl" if says_dl else "cl"
