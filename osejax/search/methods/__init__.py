"""The search methods, one in each file."""

from osejax.search.method import Method
from osejax.search.methods.auto.method import Auto, Surrogate
from osejax.search.methods.cmaes import CMAES
from osejax.search.methods.de import DE
from osejax.search.methods.gradient import Gradient
from osejax.search.methods.hill_climb import HillClimb
from osejax.search.methods.nonuniform import Nonuniform
from osejax.search.methods.ose import OSE
from osejax.search.methods.random_graph import RandomGraph
from osejax.search.methods.random_walk import RandomWalk
from osejax.search.methods.rrt import RRT
from osejax.search.methods.uniform import Uniform

METHODS: dict[str, type[Method]] = {
    "auto": Auto,
    "surrogate": Surrogate,
    "ose": OSE,
    "uniform": Uniform,
    "nonuniform": Nonuniform,
    "random-walk": RandomWalk,
    "random-graph": RandomGraph,
    "rrt": RRT,
    "hill-climb": HillClimb,
    "de": DE,
    "cmaes": CMAES,
    "gradient": Gradient,
}


def method_name(method: Method) -> str:
    """The name that `--method` knows a method by, or else that of its class."""
    names = {kind: name for name, kind in METHODS.items()}
    return names.get(type(method), type(method).__name__)
