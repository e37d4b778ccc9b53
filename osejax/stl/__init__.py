"""Signal Temporal Logic: formulas, and how well traces meet them."""

from osejax.stl.distance import violation_distance
from osejax.stl.exact import evaluate, robustness, satisfied, violated_by_cut
from osejax.stl.explanation import Evidence, Explanation, explain
from osejax.stl.formula import (
    Expression,
    Formula,
    always,
    eventually,
    implies,
    maximum,
    minimum,
    signal,
    until,
)
from osejax.stl.monitoring import MonitorResult, monitor
from osejax.stl.parser import parse
from osejax.stl.requirements import load_requirements
from osejax.stl.scales import predicate_scales, predicates
from osejax.stl.smooth import smooth_robustness, smoothing_bound

__all__ = [
    "Evidence",
    "Explanation",
    "Expression",
    "Formula",
    "MonitorResult",
    "always",
    "evaluate",
    "eventually",
    "explain",
    "implies",
    "load_requirements",
    "maximum",
    "minimum",
    "monitor",
    "parse",
    "predicate_scales",
    "predicates",
    "robustness",
    "satisfied",
    "signal",
    "smooth_robustness",
    "smoothing_bound",
    "until",
    "violated_by_cut",
    "violation_distance",
]
