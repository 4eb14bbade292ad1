"""Decoding a text file, however it was saved, into a table of numbers."""

import re
import unicodedata
from pathlib import Path

import chardet
import numpy as np

from ....base.types import Array
from ....errors import InputError
from .table import TABLE_MB, ZIP_MARK, Table, file_bytes, file_start

#: Left to choose among all code pages, chardet misreads the µ of a short header. They agree on the
#: digits, so a file in another one has only its comments garbled.
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
COMMENT_MARKS = ("#", "%", "!", "//", "```")
TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\ufeff": None, "\u200b": None, "\x1a": None})

# Fortran writes 1.0D+03, and drops the letter from three-digit exponents: 0.1-100.
FORTRAN_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[dD]([+-]?\d+)|([+-]\d{3}))")
SPREADSHEET_ERROR = re.compile(r"#(VALUE!|REF!|NUM!|NULL!|DIV/0!|NAME\?|N/A)")
MISSING_VALUE = re.compile(r"n/?a|null|none|-|\?|(value|ref|num|null|div/0)!", re.IGNORECASE)
# More digits than a version number in a title has.
MEASURED_NUMBER = re.compile(r"\d\.\d{3}|\d[eE][+-]\d")
GROUPED_DIGITS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")

#: Limits far above any real file: its lines, and the characters in its header and in one line.
MOST_LINES, LONGEST_HEADER, LONGEST_LINE = 300_000, 200_000, 1_000_000
PLAIN_CHARACTERS = str.maketrans("", "", "0123456789eE+-. \t")

Row = tuple[int, list[str]]


def decode(raw: bytes) -> str:
    encoding = chardet.detect(raw, include_encodings=ENCODINGS)["encoding"]
    text = raw.decode(encoding or "utf-8", errors="replace")
    if "\0" in text:
        raise InputError("is not a text table. Unpack it, or save it as plain text or CSV.")
    return text.replace("\x1a", "") if text.isascii() else text.translate(TYPOGRAPHY)


def parse_number(cell: str) -> float | None:
    """The value of a cell, with a decimal point or comma; None if it is not a number."""
    if "_" in cell:
        return None
    cell = cell.replace(",", ".")
    try:
        return float(cell)
    except ValueError:
        match = FORTRAN_NUMBER.fullmatch(cell)
        if match is None or (match[3] and "." not in match[1]):
            return None
        return float(f"{match[1]}e{match[2] or match[3]}")


def split_cells(line: str) -> list[str]:
    """The cells of a row of data. Empty cells are kept, except at either end."""
    line = line.partition("#")[0].strip()
    if ";" in line:
        cells = line.split(";")
    elif "|" in line:
        cells = line.split("|")
    elif '"' in line:
        cells = _quoted_cells(line)
    elif "," in line and not re.search(r"[^,\s]\s+[^,\s]", line):
        cells = line.split(",")
    else:
        return line.split()
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    filled = [index for index, cell in enumerate(cells) if cell]
    return cells[filled[0] : filled[-1] + 1] if filled else []


def _quoted_cells(line: str) -> list[str]:
    """Split at the commas and tabs outside quotes, and at spaces between two quoted cells."""
    pieces = line.split('"')
    pieces[::2] = [re.sub(r"[,\t]|^ +$", "\0", outside) for outside in pieces[::2]]
    return "".join(pieces).split("\0")


def read_text_table(path: Path) -> Table:
    if path.suffix == ".npz" or file_start(path).startswith(ZIP_MARK):
        raise InputError(
            "is not a text table. If it is a result of cobaya_delens, it is delensed already: "
            "load_delensed reads it, and Intrinsic and `cobaya-delens plot` take it as it is. "
            "Unpack any other archive, or save a spreadsheet as CSV."
        )
    return parse_table(file_bytes(path), path.name)


def parse_table(raw: bytes, file_name: str) -> Table:
    """The numbers in a text file, and the comments and titles above them."""
    text = decode(raw)
    if max(text.count("\n"), text.count("\r") // 2) > MOST_LINES:
        raise InputError(f"has over {MOST_LINES} lines, the limit for a table. Check the path.")
    lines = re.split(r"\r{0,2}\n|\r", text) if "\r" in text else text.split("\n")
    if max(map(len, lines)) > LONGEST_LINE:
        raise InputError(
            f"has a line of over {LONGEST_LINE} characters, the limit. Check the path."
        )
    header: list[str] = []
    header_length = 0
    rows: list[Row] = []
    for number, line in enumerate(lines, start=1):
        if not rows and header_length > LONGEST_HEADER:
            break
        # A spreadsheet's error value would otherwise be taken for a comment.
        line = SPREADSHEET_ERROR.sub(r"\1", line)
        is_comment = line.strip().lstrip("\"'").startswith(COMMENT_MARKS)
        cells = [] if is_comment else split_cells(line)
        if cells and (rows or _starts_data(line, cells)):
            if not rows and (plain := _plain_numbers(lines, number)):
                return Table(file_name, *plain, tuple(header))
            if len(raw) > TABLE_MB * 2**20:
                raise InputError(
                    f"is over {TABLE_MB} MB, so it must hold only rows of plain numbers of equal "
                    "length, with spaces between them. Save it so, or as .npy."
                )
            rows.append((number, cells))
        elif not rows and (cells or is_comment):
            header.append(unicodedata.normalize("NFKC", line).strip())
            header_length += len(line)
    if not rows or header_length > LONGEST_HEADER:
        where = f" in its first {LONGEST_HEADER} characters"
        where = where if header_length > LONGEST_HEADER else ""
        raise InputError(f"holds no rows of numbers{where}. Give a table with a row per ℓ or band.")
    text_columns = _text_columns(rows)
    values = [_parse_row(row, rows[0], text_columns) for row in rows]
    _check_commas(rows)
    if rows[-1][0] == len(lines):
        _check_last_number(rows)
    return Table(file_name, np.array(values), np.array([n for n, _ in rows]), tuple(header))


def _plain_numbers(lines: list[str], first: int) -> tuple[Array, np.ndarray] | None:
    """The values and line numbers from line ``first`` on, if NumPy's quick reader can take them."""
    numbers = [n for n in range(first, len(lines) + 1) if lines[n - 1].strip()]
    body = [lines[n - 1] for n in numbers]
    if any(line.translate(PLAIN_CHARACTERS) for line in body):
        return None
    try:
        values = np.loadtxt(body, ndmin=2)
    except ValueError:
        return None
    if numbers[-1] == len(lines):
        _check_last_number([(n, lines[n - 1].split()) for n in numbers[-20:]])
    return values, np.array(numbers)


def _starts_data(line: str, cells: list[str]) -> bool:
    # A damaged first row counts as data, so that it is refused and not taken for a title.
    if len(cells) == 1 and MISSING_VALUE.fullmatch(cells[0]):
        return True
    tie_break = cells[0][0].isdigit() or MEASURED_NUMBER.search(line) is not None
    return any(
        2 * sum(parse_number(cell) is not None for cell in split) + tie_break > len(split)
        for split in (cells, line.split(","))
    )


def _text_columns(rows: list[Row]) -> set[int]:
    """The columns with no number in any row, such as labels. They are read as NaN."""
    return {
        index
        for index in range(len(rows[0][1]))
        if all(index < len(cells) and parse_number(cells[index]) is None for _, cells in rows)
    }


def _parse_row(row: Row, first_row: Row, text_columns: set[int]) -> list[float | None]:
    number, cells = row
    values = [np.nan if i in text_columns else parse_number(cell) for i, cell in enumerate(cells)]
    if None in values:
        column = values.index(None)
        raise InputError(
            f"line {number}: {cells[column][:40]!r} in column {column + 1} is not a number. "
            "Correct it, or start the line with # to skip it."
        )
    if len(cells) != len(first_row[1]):
        raise InputError(
            f"line {number}: there are {len(cells)} columns, but line {first_row[0]} has "
            f"{len(first_row[1])}. Complete the row, or start the line with # to skip it."
        )
    return values


def _check_commas(rows: list[Row]) -> None:
    """Refuse commas inside numbers unless they can only be decimal commas."""
    with_comma = [(number, cell) for number, cells in rows for cell in cells if "," in cell]
    if not with_comma:
        return
    has_points = any("." in cell for _, cells in rows for cell in cells)
    if has_points or all(GROUPED_DIGITS.fullmatch(cell) for _, cell in with_comma):
        number, cell = with_comma[0]
        raise InputError(
            f"line {number}: the comma in {cell!r} may mark decimals or thousands. "
            "Save the numbers with decimal points and no thousands separators."
        )


def _check_last_number(rows: list[Row]) -> None:
    """Refuse a file that stops inside its last number, which would lose the exponent."""
    exponent = re.compile(r"[eEdD][+-]\d\d+$")
    *earlier, last = (cells[-1] for _, cells in rows[-20:])
    fixed_format = len({len(cell.lstrip("+-")) for cell in earlier}) == 1 and len(earlier) > 1
    if (
        fixed_format
        and all(exponent.search(cell) for cell in earlier)
        and not exponent.search(last)
        and last != "0"
    ):
        raise InputError(
            f"line {rows[-1][0]}: the file stops inside the number {last!r}. "
            "Copy or download it again."
        )
