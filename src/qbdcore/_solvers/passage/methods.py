"""The methods by name, and the choice among them."""

from collections.abc import Callable

from qbdcore._errors import ModelError
from qbdcore._kernels.dense import SingularError
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solvers.passage import classical, hypoexponential, low_rank, reduction
from qbdcore._solvers.passage.result import Blocks, Passage, step_tolerance
from qbdcore._types import Floats

# Each method, and the most matrices of the blocks' size that it holds at once.
_SOLVERS: dict[str, tuple[Callable[[Blocks, float, Floats | None], Passage], int]] = {
    "cyclic_reduction": (reduction.by_cyclic_reduction, 10),
    "low_rank": (low_rank.by_low_rank, 26),
    "logarithmic_reduction": (reduction.by_logarithmic_reduction, 8),
    "successive_substitution": (classical.by_substitution, 8),
    "spectral_expansion": (classical.by_spectral_expansion, 70),
    "symbolic": (hypoexponential.by_symbolic, 5),
}
METHODS = ("auto", *_SOLVERS)
# Those that apply to a chain on the types of crossing.
CROSSING_METHODS = tuple(method for method in METHODS if method != "symbolic")

# Up to here, cyclic reduction is over sooner than a low rank is found and put to use.
_FEW_PHASES = 32


def first_passage(blocks: Blocks, method: str, tolerance: float, reward: Floats | None) -> Passage:
    phases = len(blocks.local)
    chosen = _fastest(blocks) if method == "auto" else method
    solver, matrices = _SOLVERS[chosen]
    if phases > _FEW_PHASES:
        if method == "auto":
            matrices = min(matrices, 14)  # a rank that pays off is well below full
        what = f"{chosen} on {counted(phases)} phases"
        require_memory(8 * matrices * phases**2, what, "Use fewer phases.")
    try:
        if method == "auto" and phases > _FEW_PHASES and chosen == "cyclic_reduction":
            found = classical.by_deflation(blocks, step_tolerance(tolerance), reward)
            if found is not None:
                return found
        return solver(blocks, step_tolerance(tolerance), reward)
    except SingularError:
        raise bounded_level() from None


def bounded_level() -> ModelError:
    return ModelError(
        "from some phases the level stays within fixed bounds for ever, so the levels do not "
        "form one chain. Give those phases a move that changes the level freely, or drop them."
    )


def _fastest(blocks: Blocks) -> str:
    if hypoexponential.offered_by(blocks) is not None:
        return "symbolic"
    if len(blocks.local) > _FEW_PHASES and low_rank.pays_off(blocks):
        return "low_rank"
    return "cyclic_reduction"
