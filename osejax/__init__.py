"""osejax."""
from osejax.systems.system import System
from osejax.systems.events import Guard, Sampled
from osejax.systems.lookup import Table
