"""The search as a pure function, its methods, and the protocol for writing more."""

from osejax.search.library import Library
from osejax.search.method import Batch, HostMethod, Method, Problem
from osejax.search.methods import METHODS
from osejax.search.methods.auto.method import Auto, Surrogate
from osejax.search.methods.cmaes import CMAES
from osejax.search.methods.de import DE
from osejax.search.methods.gradient import Gradient
from osejax.search.methods.hill_climb import HillClimb
from osejax.search.methods.nonuniform import Nonuniform
from osejax.search.methods.ose import OSE, Target, feature_distance, nearest_trace, sample_target
from osejax.search.methods.perturbation import perturb
from osejax.search.methods.random_graph import RandomGraph
from osejax.search.methods.random_walk import RandomWalk
from osejax.search.methods.rrt import RRT
from osejax.search.methods.uniform import Uniform
from osejax.search.pure import Outcome, run

__all__ = [
    "CMAES",
    "DE",
    "METHODS",
    "OSE",
    "RRT",
    "Auto",
    "Batch",
    "Gradient",
    "HillClimb",
    "HostMethod",
    "Library",
    "Method",
    "Nonuniform",
    "Outcome",
    "Problem",
    "RandomGraph",
    "RandomWalk",
    "Surrogate",
    "Target",
    "Uniform",
    "feature_distance",
    "nearest_trace",
    "perturb",
    "run",
    "sample_target",
]
