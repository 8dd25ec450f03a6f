"""What a new method, domain or rule needs. The manual's page on extending the library has examples."""

from jaxndo._src.backend.control import when
from jaxndo._src.backend.staging import stage
from jaxndo._src.core.method import (
    Answer,
    Certificate,
    Context,
    Method,
    Proposal,
    Recovery,
    Refreshable,
    StepKind,
    Support,
)
from jaxndo._src.core.penalty import PenaltyCuts, Reweighting
from jaxndo._src.domains import Domain
from jaxndo._src.methods.bundle.master import solve_master
from jaxndo._src.methods.bundle.model import Model
from jaxndo._src.methods.bundle.proximity import Outcome, Proximity
from jaxndo._src.methods.bundle.stopping import StoppingTest
from jaxndo._src.utils.layout import Layout
from jaxndo._src.utils.pytree import Pytree, static

__all__ = [
    "Answer",
    "Certificate",
    "Context",
    "Domain",
    "Layout",
    "Method",
    "Model",
    "Outcome",
    "PenaltyCuts",
    "Proposal",
    "Proximity",
    "Pytree",
    "Recovery",
    "Refreshable",
    "Reweighting",
    "StepKind",
    "StoppingTest",
    "Support",
    "solve_master",
    "stage",
    "static",
    "when",
]
