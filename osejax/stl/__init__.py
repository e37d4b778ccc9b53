"""Signal Temporal Logic: formulas, and how well traces meet them."""

from osejax.stl.explanation.explaining import Evidence, Explanation, explain
from osejax.stl.explanation.monitoring import MonitorResult, monitor
from osejax.stl.semantics.distance import violation_distance
from osejax.stl.semantics.exact import evaluate, robustness, satisfied, violated_by_cut
from osejax.stl.semantics.scales import predicate_scales, predicates
from osejax.stl.semantics.smooth import smooth_robustness, smoothing_bound
from osejax.stl.syntax.formula import (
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
from osejax.stl.syntax.parser import parse
from osejax.stl.syntax.requirements import load_requirements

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
