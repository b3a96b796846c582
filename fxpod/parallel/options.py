"""Setting up a PETSc solver from options, without touching the host program's own."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from fxpod.errors import SolverError, listing, printable
from fxpod.parallel.failure import together


def set_up(
    comm: MPI.Comm, operator: Any, prefix: str, options: Mapping[str, Any], given: Mapping[str, Any]
) -> Any:
    """A KSP that is ready to solve. Collective on `comm`, which may be wider than the operator's.

    Args:
        given: Those of `options` that the user chose. One that PETSc does not know is refused.
    """
    if "hypre" in options.values() and not PETSc.Sys.hasExternalPackage("hypre"):
        raise SolverError(
            "petsc_options ask for hypre, but this PETSc was built without it; "
            "pc_type = 'gamg' is PETSc's own multigrid"
        )
    ksp = PETSc.KSP().create(operator.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(operator)
    with together(comm, "setting up the solver"), _lent_options(prefix, options):
        try:
            ksp.setFromOptions()
            ksp.setUp()
            # Smoothers and sub-solvers read their options only in the first solve.
            if ksp.getType() != "preonly":
                right, left = operator.createVecs()
                right.set(0)
                ksp.solve(right, left)
        except PETSc.Error as error:
            said = [line.split("] ", 1)[-1] for line in str(error).splitlines()]
            reason = " ".join(line for line in said[1:] if "() at " not in line) or said[0]
            shown = listing(f"{key}={value}" for key, value in given.items()) or "its defaults"
            message = f"PETSc cannot solve with {shown}: {printable(reason, 300)}"
            raise SolverError(message) from None
        # An older petsc4py cannot tell which options were read.
        was_read = getattr(PETSc.Options(), "used", lambda name: True)
        read = {key for key in options if was_read(prefix + key)}
    _refuse_misspelt(ksp, given, set().union(*comm.allgather(read)))
    return ksp


def describe(ksp: Any) -> str:
    return f"ksp_type={ksp.getType()}, pc_type={ksp.getPC().getType()}"


def _refuse_misspelt(ksp: Any, given: Mapping[str, Any], read: set[str]) -> None:
    """An option that nothing read is wrong, unless it belongs to a method that is not in use."""
    kinds = {"ksp": PETSc.KSP.Type, "pc": PETSc.PC.Type, "mat": PETSc.Mat.SolverType}
    methods = {f"{word}_{name}_" for word, kind in kinds.items() for name in vars(kind).values()}
    methods |= {"pc_factor_", "mg_levels_", "mg_coarse_", "sub_"}
    in_use = {*read, f"ksp_{ksp.getType()}_", f"pc_{ksp.getPC().getType()}_"}
    idle = tuple(each for each in methods if not any(key.startswith(each) for key in in_use))
    wrong = [key for key in given if key not in read and not key.startswith(idle)]
    if wrong:
        raise SolverError(
            f"petsc_options: PETSc knows no {listing(wrong)} with {describe(ksp)}; "
            "check the spelling, and give no prefix"
        )


@contextmanager
def _lent_options(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Put options in PETSc's global database, and afterwards leave it as it was."""
    database = PETSc.Options(prefix)
    before = database.getAll()
    try:
        for key, value in options.items():
            database[key] = value
        yield
    finally:
        for key in database.getAll().keys() - before.keys():
            del database[key]
        for key, value in before.items():
            database[key] = value or None
