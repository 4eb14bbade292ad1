"""What a column's name means, in every kind of table."""

import re
from dataclasses import dataclass, replace

from .units import parse_unit

SPECTRA = ("tt", "te", "ee", "bb", "pp")


@dataclass(frozen=True)
class Column:
    """The meaning of one column.

    ``role`` is ell, single_ell, lmin, lmax, value, error, error_minus, error_plus, skip or
    unknown; in a table of curves also noise, efficiency, correlation or residual. ``factor`` is
    "dl", "cl" or "dl_over_ell" where the name says so. ``field`` is what a potential is called:
    "phi", "kappa" or "deflection". ``spectrum`` is "other" for a skipped one, such as EB.
    ``is_loose`` marks a meaning that only part of the name gives.
    """

    role: str
    spectrum: str | None = None
    factor: str | None = None
    field: str | None = None
    name: str = ""
    unit: str | None = None
    is_loose: bool = False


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
#: Noise may also be named for its field.
NOISE_NAMES = (
    *SPECTRUM_NAMES,
    (r"t|temp|temperature", "tt", None),
    (r"e|p|pol|polari[sz]ation", "ee", None),
    (r"b", "bb", None),
    (r"", None, None),
)
NOISE_QUANTITY = r"n0|[ncd](?:ell|l)?"
#: Fractions of the potential. The first that fits counts: "1-rho^2" is a residual. That role is
#: never read, so it also takes names that leave open whether they are squared.
FRACTION_NAMES = {
    "residual": r"resid|left|alens|a_lens|percent|sqrt|\b1 ?-|rho_2$",
    "efficiency": r"effic|sq|(\^|\*\*)2|[^\d_]2($|[\W_])",
    "correlation": r"rho|ρ",
}


def parse_name(name: str, of_curves: bool = False) -> Column:
    """The meaning of a name such as ``L``, ``2:TT``, ``-dDl`` or ``D_ell^EE [uK^2]``.

    ``of_curves`` is for tables of noise, efficiencies and correlations, which have more names.
    """
    text, unit = parse_unit(name.strip().strip("\"'"))
    text = re.sub(r"^\d+:|\(dimensionless\)", "", text)
    bare = re.sub(r"\[[^\]]*\]$", "", text)
    column = _of_spectra(bare)
    if of_curves and not re.fullmatch("|".join(FIXED_NAMES.values()), _word(bare)):
        column = _of_curves(text) or column
    elif column.role == "unknown":
        column = _with_remark(bare) or column
    return replace(column, name=name, unit=unit)


def _word(text: str) -> str:
    return re.sub(r"[\W_]", "", text)


def _of_spectra(text: str) -> Column:
    word = _word(text)
    for role, pattern in FIXED_NAMES.items():
        if re.fullmatch(pattern, word):
            return Column(role)
    if re.fullmatch(OTHER_SPECTRA, word):
        return Column("skip", "other")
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
            return Column(role, spectrum, quantity and quantity[0] + "l", field)
    return Column("unknown")


def _with_remark(text: str) -> Column | None:
    """A spectrum with a remark, as in Dl(data, fg sub), or the error of one: sigma(Dl(data))."""
    if not (remark := re.search(r"\(([^()]*)\)", text)):
        return None
    spectra = [word for word in re.findall(r"\w+", remark[1]) if _of_spectra(word).spectrum]
    column = _of_spectra(text.replace(remark[0], "".join(spectra)))
    # A remark on the error itself, such as "relative", would change its meaning.
    if column.role == "value" or (column.role == "error" and text.endswith("))")):
        return replace(column, is_loose=True)
    return None


def _of_curves(text: str) -> Column | None:
    stem = re.sub(r"[\[(].*", "", text)
    column = _of_noise(_word(stem))
    if "+" in stem:  # signal plus noise
        return None
    if column and column.spectrum:
        return column
    role = next((each for each, words in FRACTION_NAMES.items() if re.search(words, text)), None)
    parts = [each for word in re.findall(r"[^\W\d_]+", text) if (each := _of_noise(word))]
    spectra = {each.spectrum for each in parts} - {None, "pp"}
    if len(spectra) == 1:  # as in nl_ilc_ee
        factor = "dl" if any(each.factor == "dl" for each in parts) else None
        return Column(role or "value", spectra.pop(), factor, is_loose=True)
    return Column(role) if role else column


def _of_noise(word: str) -> Column | None:
    bare = word.replace("noise", "")
    quantity = f"({NOISE_QUANTITY})?"
    for pattern, spectrum, field in NOISE_NAMES if word else ():
        if match := re.fullmatch(f"{quantity}(?:mv)?(?:{pattern})(?:mv)?{quantity}", bare):
            letter = (match[1] or match[2] or " ")[0]
            role = "noise" if letter == "n" or bare != word else "value"
            return Column(role, spectrum, {"d": "dl", " ": None}.get(letter, "cl"), field)
    return None


def is_minimum_variance(column: Column) -> bool:
    """Whether the name is that of a minimum-variance combination, and not of its curl."""
    word = _word(parse_unit(column.name)[0])
    return "+" not in column.name and bool(re.fullmatch(r"(?!.*curl)(n.*)?g?mv(all|kk|pp)?", word))
