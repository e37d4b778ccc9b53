"""Numbers as they are spelled in the cells of a table."""

import math
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

_TRUTH = {"true": 1.0, "false": 0.0}
# Minus signs, the full-width point, and the no-break and thin spaces that group digits.
_TYPOGRAPHY = str.maketrans("\u2212\uff0d\uff0e\u00a0\u202f\u2009", "--.   ")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '\u2019])\d{3}(\1\d{3})*(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '\u2019])\d{3}(\1\d{3})*(,\d*)?"),
}


def parse_number(cell: str, decimal: str) -> float | None:
    """The number in a cell, given the decimal mark, or None if it holds none."""
    cell = cell.translate(_TYPOGRAPHY).strip()
    if grouped := _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if "_" in cell or ("," if decimal == "." else ".") in cell:
        return None
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return _TRUTH.get(cell.lower())


def is_number(cell: str) -> bool:
    """Whether a cell holds a number with either decimal mark."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def elements(cell: str) -> list[str]:
    """The parts of a cell that holds an array: `1 2 3`, as FMI 3 tools write it, or `[1, 2, 3]`."""
    cell = cell.strip()
    if cell[:1] + cell[-1:] in ("[]", "{}"):
        return cell[1:-1].replace(",", " ").split()
    return cell.split()


def is_array(cell: str) -> bool:
    """Whether a cell holds several numbers, which are not the groups of digits of one."""
    return len(parts := elements(cell)) > 1 and all(map(is_number, parts)) and not is_number(cell)


def parse_numbers(cells: Sequence[str], decimal: str) -> Float[np.ndarray, " cells"]:
    """`parse_number` for a whole column, with NaN where a cell holds no number."""
    joined = "\0".join(cells)
    if "_" not in joined and (decimal == "." or "." not in joined):
        plain = cells if decimal == "." else joined.replace(",", ".").split("\0")
        if "" in plain:
            plain = [cell or "nan" for cell in plain]
        try:
            return np.fromiter(map(float, plain), np.float64, len(cells))
        except ValueError:
            pass
    parsed = {cell: parse_number(cell, decimal) for cell in set(cells)}
    return np.array([parsed[cell] for cell in cells], np.float64)


def decimal_marks(cell: str) -> str:
    """The decimal marks that make a cell a number: both for `1,234`, and none for `12` or text."""
    if "." not in cell and "," not in cell:
        return ""
    return "".join(mark for mark in ".," if parse_number(cell, mark) is not None)


def fault(cell: str, decimal: str) -> str:
    """The end of a sentence on why a cell gives no finite number."""
    if parse_number(cell, decimal) is not None:
        value = "NaN" if "nan" in cell.lower() else repr(cell)
        return f"is {value}, not a finite number. Correct the cell or remove the row."
    if is_number(cell):
        return (
            f"is {cell!r}, but the decimal mark is {decimal!r}. Use one mark throughout, or "
            "give it with decimal= (--decimal)."
        )
    return f"is {cell[:60]!r}, not a number such as -1.5. Correct it or remove the row."


def as_cell(value: object) -> str:
    """The text of a typed cell. A float has no mark, so that text beside it may use either."""
    if not isinstance(value, float) or not math.isfinite(value):
        return "" if value is None else str(value)
    digits, _, exponent = repr(float(value)).partition("e")
    whole, _, fraction = digits.removesuffix(".0").partition(".")
    shift = int(exponent or 0) - len(fraction)
    return f"{whole}{fraction}e{shift}" if shift else whole + fraction
