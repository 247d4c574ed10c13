"""Limits on size, and the switches for progress bars and the compiled sweeps."""

from dataclasses import asdict, dataclass, field
from typing import Any

from .arguments import count, integer
from .errors import LimitError
from .memory import usable_memory


@dataclass(slots=True)
class Settings:
    """The type of `qtt.settings`. Assign to a field to change it for the whole process.

    A request past a limit raises a `LimitError`. A limit must be a positive integer.

    Attributes:
        digit_limit: The most digits of one axis.
        site_limit: The most values of one digit or site.
        rank_limit: The largest rank of an operator, or of a state that is sampled or reordered.
        dense_limit: The most entries of a dense array.
        memory_limit: The most bytes for one operation; by default half of the machine's memory.
        gate_limit: The most gates of a circuit, and steps of a program.
        nesting_limit: The greatest depth of sums, powers, decompositions and predicates.
        progress: Whether long runs show a bar on a terminal or in a notebook.
        native: Whether to use the compiled sweeps, if they are built. If not, torch does all.

    Example:
        >>> qtt.settings.rank_limit
        1024
    """

    digit_limit: int = 4096
    site_limit: int = 2**20
    rank_limit: int = 1024
    dense_limit: int = 2**28
    memory_limit: int = field(default_factory=lambda: usable_memory() // 2)
    gate_limit: int = 100_000
    nesting_limit: int = 64
    progress: bool = True
    native: bool = True

    def __setattr__(self, name: str, value: Any) -> None:
        checked = (
            bool(value) if name in ("progress", "native") else integer(value, f"settings.{name}", 1)
        )
        object.__setattr__(self, name, checked)

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        # An older release's pickle lacks the newer fields.
        for name, value in {**asdict(Settings()), **state[1]}.items():
            setattr(self, name, value)


settings = Settings()


def check_limit(name: str, amount: int, what: str, cure: str = "") -> None:
    """Refuse an `amount` past the setting called `name`; `what` has {} where the amount goes."""
    limit = getattr(settings, name)
    if amount > limit:
        raise LimitError(
            f"{what.replace('{}', count(amount))}, past the limit of {count(limit)}. "
            f"{cure + ', or raise' if cure else 'Raise'} qtt.settings.{name}."
        )


def check_memory(size: int, what: str) -> None:
    """Refuse `size` bytes of cores or workspace before they are allocated."""
    if size > settings.memory_limit:
        cure = "Pass a smaller max_rank or a larger tol"
        check_limit("memory_limit", size, what + " needs {} bytes", cure)
