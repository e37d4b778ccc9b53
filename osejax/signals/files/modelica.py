"""The result files of Dymola and OpenModelica: MAT-files with a layout of their own."""

from collections.abc import Mapping, Sequence

import numpy as np

from osejax.errors import InputError
from osejax.signals.files.raw import ArrayTable, Options


def modelica_table(
    variables: Mapping[str, np.ndarray], name: str, signals: Sequence[str], options: Options
) -> ArrayTable:
    """A column for each variable, alias and parameter.

    `dataInfo` gives each name a matrix, `data_1` for constants or `data_2`, and a column in it,
    from 1. A negative column stands for the negated values. The first column is the time.
    """
    if "binTrans" in _strings(variables["Aclass"]):
        variables = {key: matrix.T for key, matrix in variables.items()}
    if not {"name", "dataInfo", "data_2"} <= variables.keys() or "data_3" in variables:
        raise InputError(
            f"{name} is a Dymola or OpenModelica file, but no result with one matrix of samples. "
            "Export the result as CSV."
        )
    names, samples = _strings(variables["name"]), variables["data_2"]

    def column(index: int) -> np.ndarray:
        try:
            matrix, signed = variables["dataInfo"][index, :2].astype(int)
            values = (variables["data_1"][:1] if matrix == 1 else samples)[:, abs(signed) - 1]
        except LookupError:
            raise InputError(f"{name} is damaged: {names[index]!r} has no values.") from None
        return np.resize(values, len(samples)) * (-1.0 if signed < 0 else 1.0)

    return ArrayTable(name, names, column, signals, options.time_column or "".join(names[:1]))


def _strings(letters: np.ndarray) -> list[str]:
    # The letters are the bytes of UTF-8, padded with spaces or zeros.
    rows = ("".join(row).encode("latin-1", "replace") for row in letters.astype(str).tolist())
    return [row.decode(errors="replace").strip() for row in rows]
