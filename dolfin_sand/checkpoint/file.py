"""Saves and loads a stepper's state. docs/checkpoints.md has the format."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NotRequired, TypedDict

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfin_sand.checkpoint import cells, storage, tables, version_1
from dolfin_sand.checkpoint.errors import Unusable, require_equal
from dolfin_sand.checkpoint.fields import Field, meshes_of, split_all
from dolfin_sand.checkpoint.storage import FieldEntry, TableEntry
from dolfin_sand.checkpoint.tables import Words
from dolfin_sand.runtime import compatibility
from dolfin_sand.runtime.parallel import Array

# Step sizes that differ by less than this share are one, computed in two ways.
_DT_ROUNDING = 1e-12


class Header(TypedDict):
    """The header of a stepper's file. Version 1 has no meshes."""

    time: float
    steps: int
    epoch: tuple[float, int]
    dt: float
    scheme: str
    meshes: NotRequired[list[TableEntry]]
    fields: list[FieldEntry]


@dataclass(frozen=True)
class Record:
    """All that a stepper needs to go on.

    Attributes:
        time: The current time.
        steps: The number of steps taken.
        epoch: A time and a number of steps from which later times are counted.
        dt: The step size, which must be the same on loading.
        scheme: The name of the time-stepping scheme, likewise.
        functions: By their role, such as "state". Loading fills them.
    """

    time: float
    steps: int
    epoch: tuple[float, int]
    dt: float
    scheme: str
    functions: dict[str, list[fem.Function]]

    @property
    def comm(self) -> MPI.Comm:
        """The communicator of the state's mesh."""
        return self.functions["state"][0].function_space.mesh.comm


def save(path: str | os.PathLike[str], record: Record) -> None:
    """Write a checkpoint. It replaces the file at once and whole, or not at all. Collective.

    Raises:
        ProblemError: The file cannot be written.
    """
    comm, fields = record.comm, _fields(record)
    meshes, entries, field_tables = meshes_of(fields), [], []
    for field in fields:
        entry, domain = field.entry(), field.space.mesh
        if field.is_real:
            entry["values"] = np.concatenate(comm.allgather(field.owned_dofs())).tolist()
        else:
            values = field.by_cell(field.with_ghosts(field.owned_dofs()))
            values = field.to_reference(values, field.orientations())
            table = values.reshape(-1, entry["width"])[: cells.owned_cells(domain)].view(np.uint64)
            entry["mesh"] = meshes.index(domain)
            entry["checksum"] = tables.ordered_checksum(comm, table)
            field_tables.append(table)
        entries.append(entry)
    mesh_tables = [cells.cell_table(domain) for domain in meshes]
    header: Header = {
        "time": record.time,
        "steps": record.steps,
        "epoch": record.epoch,
        "dt": record.dt,
        "scheme": record.scheme,
        "meshes": [storage.describe(comm, table) for table in mesh_tables],
        "fields": entries,
    }
    shares = [*mesh_tables, *field_tables]
    storage.write(comm, path, storage.STEPPER_VERSION, header, [t.size for t in shares], shares)


def load(path: str | os.PathLike[str], current: Record) -> Record:
    """Fill the Functions of ``current``, and return it with the file's time and steps. Collective.

    Raises:
        ProblemError: The file is missing, damaged, or of another problem. Nothing has changed.
    """
    fields = _fields(current)
    with storage.reading(current.comm, path) as reader:
        if reader.version == storage.ITERATE_VERSION:
            raise Unusable(
                "it holds an iterate of a solve, not the state of a stepper. Load it with the "
                "ControlProblem or TransientControlProblem that saved it."
            )
        header: Header = reader.header
        entries: list[TableEntry] = [*header.get("meshes", ()), *header["fields"]]
        _compare(header, current, fields)
        # In version 1 a row starts with its key.
        stored = [
            (e["cells"], e["width"] + (reader.version == 1), e.get("checksum")) for e in entries
        ]
        reader.require_words(sum(rows * width for rows, width, _ in stored))
        shares = [reader.table(*table) for table in stored]
        dofs = list(_read_fields(reader.version, fields, header["fields"], shares))
    for field, values in zip(fields, dofs, strict=True):
        field.function.x.array[field.places] = values
    time, steps = header["epoch"]
    return replace(current, time=header["time"], steps=header["steps"], epoch=(time, steps))


def _fields(record: Record) -> list[Field]:
    # Released files list a cell's dofs in the order of DOLFINx's own copy of a subspace.
    roles, collapse = record.functions.items(), compatibility.collapse
    return [field for role, functions in roles for field in split_all(role, functions, collapse)]


def _compare(header: Header, current: Record, fields: list[Field]) -> None:
    require_equal(
        ("scheme", header["scheme"], current.scheme),
        ("number of fields", len(header["fields"]), len(fields)),
    )
    if abs(header["dt"] - current.dt) > _DT_ROUNDING * current.dt:
        require_equal(("dt", header["dt"], current.dt))
    for stored, field in zip(header["fields"], fields, strict=True):
        field.require_like(stored)


def _read_fields(
    version: int, fields: list[Field], entries: list[FieldEntry], shares: list[Words]
) -> Iterator[Array]:
    """Each field's owned and ghost dofs. ``shares`` has the meshes' tables, then the fields'."""
    matches = cells.Matches(shares)
    for field, entry, table in zip(fields, entries, shares[-len(fields) :], strict=True):
        if field.is_real:
            yield field.with_ghosts(np.array(entry["values"]))
        elif version == 1:
            yield version_1.read_dofs(field, table)
        else:
            domain = field.space.mesh
            match = matches.of(domain, entry["mesh"], field.role)
            rows = tables.rows_at(domain.comm, table, match.rows)
            stored = rows.view(float).reshape(len(rows), *field.cell_shape)
            yield field.from_cells(field.from_reference(stored, match.corners))
