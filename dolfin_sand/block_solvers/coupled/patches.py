"""The patches of Vanka's (1986) smoother, for a state with a constraint such as incompressibility.

A pressure has no pivot of its own. It is solved for together with all unknowns on the nodes that
it touches, in all steps. Patches that do not touch each other form one subdomain of PETSc's
multiplicative Schwarz method, so there are only as many solvers as colours.
"""

from petsc4py import PETSc

import numpy as np

from dolfin_sand import linalg
from dolfin_sand.block_solvers.coupled.time_lines import independent_sets
from dolfin_sand.block_solvers.coupled.unknowns import Unknowns
from dolfin_sand.runtime.parallel import Mask


def patch_subdomains(matrix: PETSc.Mat, unknowns: Unknowns, pressures: Mask) -> list[PETSc.IS]:
    """For each colour, the unknowns of this rank's patches. Collective.

    Args:
        matrix: That of a level.
        unknowns: Its numbering.
        pressures: The places in one step that belong to a constraint.
    """
    comm, nodes = unknowns.comm, len(unknowns.node_sizes)
    first, flags = linalg.offset(comm, nodes), np.tile(pressures, unknowns.steps)
    owners = first + np.tile(unknowns.node_of, unknowns.steps)

    def on_nodes(kept: Mask) -> PETSc.Mat:
        """A one in each kept unknown's row, in the column of its node."""
        pointers = np.concatenate([[0], np.cumsum(kept)])
        return linalg.from_csr(comm, nodes, pointers, owners[kept], np.ones(kept.sum()))

    centres, others, every = on_nodes(flags), on_nodes(~flags), on_nodes(flags | True)
    pattern = linalg.map_entries(matrix, np.ones_like)
    reach = linalg.transposed(centres).matMult(pattern).matMult(others)
    # A node that no pressure touches, as one of a control, is a patch of its own.
    covered = linalg.multiply(reach, np.ones(nodes), transpose=True) > 0
    is_patch = np.bincount(unknowns.node_of, pressures, nodes) > 0
    is_patch |= ~covered & (unknowns.node_sizes > 0)
    linalg.add_diagonal(reach, 1.0 * is_patch)
    members = reach.matMult(linalg.transposed(others))
    linalg.add(members, linalg.transposed(centres))
    touching = reach.matMult(pattern.ptap(every)).matMult(linalg.transposed(reach))
    pointers, columns, values = linalg.csr(touching)
    node, other = linalg.row_numbers(pointers), columns - first
    local = (other >= 0) & (other < nodes) & (other != node) & (values != 0)
    colours = independent_sets(is_patch, node[local], other[local])
    pointers, columns, values = linalg.csr(members)
    of_entries = np.where(values != 0, colours[linalg.row_numbers(pointers)], -1)
    subdomains = (np.unique(columns[of_entries == c]) for c in range(colours.max(initial=0) + 1))
    return [PETSc.IS().createGeneral(indices, PETSc.COMM_SELF) for indices in subdomains]
