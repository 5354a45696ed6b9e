"""Which optimiser a fit gets if it names none."""

from ..inference.minimum import Minimum
from ..objective.objective import Objective
from .multistart import multistart
from .regression.race import race


def run_default(objective: Objective, seed: int) -> list[Minimum]:
    """Regression needs the fewest draws, and no derivatives. Newton's method takes less time where
    draws are cheap and share their random numbers."""
    costly = objective.model.budget is not None
    return (race if costly or objective.link.integer.any() else multistart)(objective, seed)
