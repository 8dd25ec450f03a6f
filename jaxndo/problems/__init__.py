"""Test problems and applications: for each family, its objective, a `Problem` builder and a generator."""

from jaxndo.formats.programs import RandomEntries, Stage, StochasticProgram, TwoStageProgram
from jaxndo.problems.affine import AffinePieces, max_of_affine, random_affine
from jaxndo.problems.assignment import Assignment, assignment_dual, random_assignment
from jaxndo.problems.blocks import BlockDual, ModelError, block_dual
from jaxndo.problems.classic import (
    chained_cb3_1,
    chained_cb3_2,
    chained_lq,
    goffin,
    hilbert,
    l1_hilbert,
    maxq,
    polak2,
    shor,
)
from jaxndo.problems.eigenvalue import Pencil, largest_eigenvalue, random_feedback_pencil, random_pencil
from jaxndo.problems.extensive import extensive_form
from jaxndo.problems.knapsack_assignment import knapsack_assignment_dual
from jaxndo.problems.linear import LinearRows, linear_dual
from jaxndo.problems.location import geometric_median, steiner2
from jaxndo.problems.lot_sizing import lot_sizing_dual, random_lot_sizing
from jaxndo.problems.one_tree import held_karp, held_karp_domain, random_distances
from jaxndo.problems.planted import (
    planted_assignment_dual,
    planted_strongly_convex,
    planted_transportation_dual,
)
from jaxndo.problems.problem import Problem
from jaxndo.problems.production_planning import (
    ProductionPlanning,
    production_planning_dual,
    random_production_planning,
)
from jaxndo.problems.quadratics import (
    Quadratics,
    max_of_quadratics,
    maxquad,
    planted_quadratics,
    random_quadratics,
)
from jaxndo.problems.scenarios import scenario_dual
from jaxndo.problems.set_cover import random_set_cover, set_cover_domain, set_cover_dual
from jaxndo.problems.stochastic import (
    primal_decomposition,
    random_two_stage,
    two_stage,
)
from jaxndo.problems.tr48 import transportation_dual
from jaxndo.problems.traffic import (
    BPR,
    Equilibrium,
    Kleinrock,
    Linear,
    Network,
    Traffic,
    random_grid_traffic,
    random_planar_traffic,
    random_ring_traffic,
    road_traffic,
)
from jaxndo.problems.transportation import Transportation, random_transportation, transportation_relaxation
from jaxndo.problems.unit_commitment import random_unit_commitment, unit_commitment_dual

__all__ = [
    "BPR",
    "AffinePieces",
    "Assignment",
    "BlockDual",
    "Equilibrium",
    "Kleinrock",
    "Linear",
    "LinearRows",
    "ModelError",
    "Network",
    "Pencil",
    "Problem",
    "ProductionPlanning",
    "Quadratics",
    "RandomEntries",
    "Stage",
    "StochasticProgram",
    "Traffic",
    "Transportation",
    "TwoStageProgram",
    "assignment_dual",
    "block_dual",
    "chained_cb3_1",
    "chained_cb3_2",
    "chained_lq",
    "extensive_form",
    "geometric_median",
    "goffin",
    "held_karp",
    "held_karp_domain",
    "hilbert",
    "knapsack_assignment_dual",
    "l1_hilbert",
    "largest_eigenvalue",
    "linear_dual",
    "lot_sizing_dual",
    "max_of_affine",
    "max_of_quadratics",
    "maxq",
    "maxquad",
    "planted_assignment_dual",
    "planted_quadratics",
    "planted_strongly_convex",
    "planted_transportation_dual",
    "polak2",
    "primal_decomposition",
    "production_planning_dual",
    "random_affine",
    "random_assignment",
    "random_distances",
    "random_feedback_pencil",
    "random_grid_traffic",
    "random_lot_sizing",
    "random_pencil",
    "random_planar_traffic",
    "random_production_planning",
    "random_quadratics",
    "random_ring_traffic",
    "random_set_cover",
    "random_transportation",
    "random_two_stage",
    "random_unit_commitment",
    "road_traffic",
    "scenario_dual",
    "set_cover_domain",
    "set_cover_dual",
    "shor",
    "steiner2",
    "transportation_dual",
    "transportation_relaxation",
    "two_stage",
    "unit_commitment_dual",
]
