"""No rank needs the whole mesh, to read it or to write a model."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import scipy.sparse
from measures import boundary, curved_volume, measure, region

import fxpod
from fxpod.errors import InputError
from fxpod.fem import nodes
from fxpod.meshes import box_mesh, compat, large, read_mesh
from fxpod.parallel.rows import fetch, sorted_places

pytestmark = pytest.mark.parallel


@pytest.fixture(autouse=True)
def everything_is_large(monkeypatch):
    monkeypatch.setattr(large, "LARGE", 0)
    monkeypatch.setattr(nodes, "_SMALLEST_PIECE", 1)


def cells_of(domain):
    mesh = domain.mesh
    return sorted(mesh.comm.allreduce(mesh.geometry.x[compat.geometry_dofmap(mesh)].tolist()))


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_parts_give_the_domain_of_the_whole(comm, shared_path, shape):
    dim, path = 3 if shape.endswith("hedron") else 2, shared_path / "a.xdmf"
    create = dolfinx.mesh.create_unit_cube if dim == 3 else dolfinx.mesh.create_unit_square
    mesh = create(comm, *[4] * dim, getattr(dolfinx.mesh.CellType, shape))
    mesh.topology.create_connectivity(dim - 1, dim)
    with dolfinx.io.XDMFFile(comm, path, "w") as file:
        file.write_mesh(mesh)
        for d, chosen in [(dim - 1, lambda x: x[0] == 0.5), (dim, lambda x: x[1] < 0.3)]:
            found = np.sort(dolfinx.mesh.locate_entities(mesh, d, chosen))
            tags = dolfinx.mesh.meshtags(mesh, d, found, 5)
            tags.name = f"tags{d}"
            file.write_meshtags(tags, mesh.geometry)
    comm.barrier()
    domain = large.read_in_parts(path, None, 2.0, comm)
    assert cells_of(domain) == cells_of(read_mesh(path, scale=2, comm=MPI.COMM_SELF))
    assert [region(domain, 5), boundary(domain, 5)] == pytest.approx([2**dim / 4, 2 ** (dim - 1)])
    counts = comm.allgather(domain.mesh.topology.index_map(dim).size_local)
    assert max(counts) < 1.7 * min(counts)


POINTS = [[0.0, 0], [9, 9], [2, 0], [2, 1], [0, 1], [1, 0], [2, 0.5], [1, 0.5], [1, 1.3], [0, 0.5]]
CELLS = [[0, 2, 3, 5, 6, 7], [0, 3, 4, 7, 8, 9]]


def written(comm, folder, cells):
    if comm.rank == 0:
        tags = {"gmsh:physical": [[0, 4, 4][: len(cells)]]}
        meshio.Mesh(POINTS, {"triangle6": cells}, cell_data=tags).write(folder / "a.xdmf")
        lines = {"line": [[0, 2], [4, 0], [2, 0]]}
        meshio.Mesh(POINTS, lines, cell_data={"f": [[7, 7, 8]]}).write(folder / "b.xdmf")
    comm.barrier()
    return folder / "a.xdmf", folder / "b.xdmf"


def test_curved_cells_with_facets_in_a_second_file(comm, shared_path):
    domain = large.read_in_parts(*written(comm, shared_path, CELLS), 1.0, comm)
    assert curved_volume(domain.mesh) == pytest.approx(2 + 2 / 3 * 2 * 0.3)
    assert [region(domain, 4), boundary(domain, 7), boundary(domain, 8)] == pytest.approx([1, 3, 2])
    assert measure(domain.mesh, 1, domain.facet_tags.find(7)) == pytest.approx(1)
    with pytest.raises(InputError, match="Known: 4"):
        region(domain, 0)


def test_an_irregular_file_is_left_to_rank_0(comm, shared_path):
    path, _ = written(comm, shared_path, [*CELLS, CELLS[0]])
    assert large.read_in_parts(path, None, 1.0, comm) is None
    assert measure(read_mesh(path).mesh, 2) == pytest.approx(2)
    path, _ = written(comm, shared_path, [CELLS[0], [0, 5, 2, 7, 8, 9]])
    with pytest.raises(InputError, match=r"the cell at \(1, 0\) is degenerate"):
        read_mesh(path)


@pytest.mark.parametrize("count", [1, 7, 2000])
def test_a_sample_sort_with_ties_and_empty_ranks(comm, count):
    rows = np.random.default_rng(count).integers(0, 9, (count, 3)).astype(float)
    mine = np.array_split(np.arange(count), comm.size)[comm.rank]
    assert np.array_equal(sorted_places(comm, rows[mine]), np.argsort(np.lexsort(rows.T))[mine])
    wanted = np.random.default_rng(comm.rank).integers(0, count, (5, 2))
    assert np.array_equal(fetch(comm, rows[mine], wanted), rows[wanted])


@pytest.mark.parametrize("degree", [1, 2])
def test_a_model_in_pieces_is_the_same_on_any_number_of_ranks(comm, shared_path, degree):
    def built(ranks, path):
        problem = fxpod.Problem(box_mesh([[0, 0], [2, 1]], [6, 5], ranks), T=np.inf, degree=degree)
        fxpod.build(problem, [[0.5, 0.5], [1.2, 0.3]], output=path)
        return np.load(path)

    ours = built(comm, shared_path / "all.npz")
    alone = built(MPI.COMM_SELF, shared_path / f"{comm.rank}.npz")
    for key in ("points", "cells", "penalty_columns", "penalty_starts"):
        assert np.array_equal(ours[key], alone[key])
    assert ours["cells"].tolist() == sorted(ours["cells"].tolist())
    assert np.array_equal(np.lexsort(ours["points"].T), np.arange(len(ours["points"])))
    penalty = scipy.sparse.csr_array(
        tuple(ours[f"penalty_{k}"] for k in ("values", "columns", "starts"))
    )
    assert penalty @ np.ones(penalty.shape[0]) == pytest.approx(ours["volumes"], abs=1e-13)
    assert ours["penalty_values"] == pytest.approx(alone["penalty_values"], abs=1e-13)
