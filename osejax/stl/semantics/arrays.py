"""The arrays that formulas are scored in: NumPy's on the host, and JAX's in compiled code."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float

AnyArray: TypeAlias = np.ndarray | Array
Scores: TypeAlias = Float[AnyArray, "time *batch"]
Truths: TypeAlias = Bool[AnyArray, "time *batch"]


def along_time(per_instant: np.ndarray, values: Scores) -> np.ndarray:
    """Shape one number for each instant so that it broadcasts against `values`."""
    return per_instant.reshape(-1, *[1] * (values.ndim - 1))
