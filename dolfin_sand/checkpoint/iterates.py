"""Saves and loads an optimiser's iterate. docs/checkpoints.md has the format.

An iterate has many vectors on few spaces. So the file says once which nodes each cell has, and
holds the vectors node by node.
"""

import os
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import TypedDict

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfin_sand.checkpoint import cells, nodes, storage, tables
from dolfin_sand.checkpoint.errors import Unusable, require_equal
from dolfin_sand.checkpoint.fields import Field, meshes_of, split_all, vector_size
from dolfin_sand.checkpoint.storage import FieldEntry, TableEntry
from dolfin_sand.checkpoint.tables import Words
from dolfin_sand.errors import ProblemError
from dolfin_sand.kkt.record import Record
from dolfin_sand.runtime.parallel import Array, anywhere

# By role, "state" or "control".
type _Fields = dict[str, list[Field]]
type _Vectors = dict[str, dict[str, Array]]


class VectorEntry(TypedDict):
    """What the header says of a vector. It has a table, with a checksum, for each field."""

    role: str
    name: str
    checksums: list[int]


class Header(TypedDict):
    """The header of an iterate's file. Numbers are texts, as JSON has no infinity."""

    steps: int
    meshes: list[TableEntry]
    fields: list[FieldEntry]
    nodes: list[int]
    vectors: list[VectorEntry]
    numbers: dict[str, list[str]]
    words: dict[str, str]


def save(
    path: str | os.PathLike[str],
    record: Record,
    states: Sequence[fem.Function],
    controls: Sequence[fem.Function],
    steps: int,
) -> None:
    """Write an iterate. It replaces the file at once and whole, or not at all. Collective.

    Args:
        path: The file.
        record: For each step, a vector has the owned dofs of one Function after another.
        states: The Functions of the state. Their values play no part.
        controls: Likewise for the control.
        steps: The number of time steps in a vector; 1 at rest.

    Raises:
        ProblemError: The file cannot be written.
    """
    comm, by_role, fields = _fields(states, controls)
    vectors = {"state": record.on_state, "control": record.on_control}
    _require_fit(comm, vectors, by_role, steps)

    def value_tables(role: str, name: str) -> Iterator[Words]:
        lines = vectors[role][name].reshape(steps, vector_size(by_role[role]))
        return (nodes.value_table(field, lines[:, field.indices]) for field in by_role[role])

    meshes, entries = meshes_of(fields), [field.entry() for field in fields]
    shares = [cells.cell_table(domain) for domain in meshes]
    mesh_entries = [storage.describe(comm, table) for table in shares]
    for field, entry in zip(fields, entries, strict=True):
        if not field.is_real:
            shares.append(nodes.node_table(field))
            entry["mesh"] = meshes.index(field.space.mesh)
            entry["checksum"] = tables.ordered_checksum(comm, shares[-1])
    # The vectors' tables are made twice, for the header and for the file, so that none is kept.
    names = [(role, name) for role in vectors for name in vectors[role]]
    checksums = [[tables.ordered_checksum(comm, t) for t in value_tables(*key)] for key in names]
    header: Header = {
        "steps": int(steps),
        "meshes": mesh_entries,
        "fields": entries,
        "nodes": [_node_count(field) for field in fields],
        "vectors": [
            {"role": role, "name": name, "checksums": sums}
            for (role, name), sums in zip(names, checksums, strict=True)
        ],
        "numbers": {name: [repr(float(x)) for x in xs] for name, xs in record.numbers.items()},
        "words": record.words,
    }
    sizes = [table.size for table in shares]
    sizes += [steps * field.owned_size for role, _ in names for field in by_role[role]]
    values = chain.from_iterable(value_tables(*key) for key in names)
    storage.write(comm, path, storage.ITERATE_VERSION, header, sizes, chain(shares, values))


def load(
    path: str | os.PathLike[str],
    states: Sequence[fem.Function],
    controls: Sequence[fem.Function],
    steps: int,
) -> Record:
    """Read an iterate that any number of ranks wrote. The arguments are as for `save`. Collective.

    Raises:
        ProblemError: The file is missing, damaged, or of another problem.
    """
    comm, by_role, fields = _fields(states, controls)
    vectors: _Vectors = {role: {} for role in by_role}
    with storage.reading(comm, path) as reader:
        if reader.version != storage.ITERATE_VERSION:
            raise Unusable(
                "it holds the state of a stepper, not an iterate of a solve. Load it with the "
                "SequentialStepper that saved it."
            )
        header: Header = reader.header
        _compare(header, fields, steps)
        renumberings = iter(_renumberings(reader, fields))
        parts = {role: [(f, next(renumberings)) for f in own] for role, own in by_role.items()}
        for entry in header["vectors"]:
            role = entry["role"]
            lines = np.empty((steps, vector_size(by_role[role])))
            for (field, renumber), checksum in zip(parts[role], entry["checksums"], strict=True):
                table = reader.table(_node_count(field), steps * field.cell_shape[1], checksum)
                lines[:, field.indices] = nodes.lines_of(field, renumber(table))
            vectors[role][entry["name"]] = lines.ravel()
    numbers = {name: [float(x) for x in xs] for name, xs in header["numbers"].items()}
    return Record(vectors["state"], vectors["control"], numbers, header["words"])


def _fields(
    states: Sequence[fem.Function], controls: Sequence[fem.Function]
) -> tuple[MPI.Comm, _Fields, list[Field]]:
    """The communicator, the fields by their role, and all of them in the order of the file."""
    by_role = {"state": split_all("state", states), "control": split_all("control", controls)}
    return states[0].function_space.mesh.comm, by_role, [*chain(*by_role.values())]


def _node_count(field: Field) -> int:
    return int(field.space.dofmap.index_map.size_global)


def _require_fit(comm: MPI.Comm, vectors: _Vectors, by_role: _Fields, steps: int) -> None:
    """Otherwise the ranks would write over each other's rows, or wait for each other."""
    for role, named in vectors.items():
        names, shape = list(named), (steps * vector_size(by_role[role]),)
        if anywhere(
            comm, names != comm.bcast(names) or any(v.shape != shape for v in named.values())
        ):
            raise ProblemError(
                f"The iterate does not fit the {role}: its vectors have other sizes, or other "
                "names on some ranks. Save it with the problem that it belongs to."
            )


def _compare(header: Header, fields: list[Field], steps: int) -> None:
    require_equal(
        ("number of time steps", header["steps"], steps),
        ("number of fields", len(header["fields"]), len(fields)),
    )
    for field, stored, count in zip(fields, header["fields"], header["nodes"], strict=True):
        field.require_like(stored)
        require_equal((f"{field.role}'s number of nodes", count, _node_count(field)))


def _renumberings(reader: storage.Reader, fields: list[Field]) -> list[nodes.Renumbering]:
    """Check the file's length, and read all that comes before the vectors."""
    header: Header = reader.header
    words = sum(entry["cells"] * entry["width"] for entry in header["meshes"])
    for field, entry in zip(fields, header["fields"], strict=True):
        size, components = field.cell_shape
        lines = header["steps"] * sum(v["role"] == field.role for v in header["vectors"])
        words += entry["cells"] * (1 + size) + lines * _node_count(field) * components
    reader.require_words(words)
    matches = cells.Matches(
        [reader.table(e["cells"], e["width"], e["checksum"]) for e in header["meshes"]]
    )
    found = []
    for field, entry in zip(fields, header["fields"], strict=True):
        if field.is_real:
            found.append(nodes.unchanged(field))
        else:
            table = reader.table(entry["cells"], 1 + field.cell_shape[0], entry["checksum"])
            match = matches.of(field.space.mesh, entry["mesh"], field.role)
            found.append(nodes.renumbering(field, table, match))
    return found
