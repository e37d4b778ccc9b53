"""Signal Temporal Logic: formulas, and how well traces meet them."""

from osejax.stl.checks import check
from osejax.stl.distance import violation_distance
from osejax.stl.exact import evaluate, robustness, satisfied, violated_by_cut
from osejax.stl.formula import Formula, always, eventually, implies, maximum, minimum, signal, until
from osejax.stl.parser import parse
from osejax.stl.requirements import load_requirements
from osejax.stl.scales import predicate_scales, predicates

__all__ = [
    "Formula",
    "always",
    "check",
    "evaluate",
    "eventually",
    "implies",
    "load_requirements",
    "maximum",
    "minimum",
    "parse",
    "predicate_scales",
    "predicates",
    "robustness",
    "satisfied",
    "signal",
    "until",
    "violated_by_cut",
    "violation_distance",
]
