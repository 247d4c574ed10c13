"""Limits on size, and the switches for progress bars and the compiled sweeps."""

from dataclasses import asdict, dataclass, field
from typing import Any

from .arguments import count, integer
from .errors import LimitError
from .memory import usable_memory


@dataclass(slots=True)
class Settings:
    """The limits past which a `LimitError` is raised. Assign to a field to change it."""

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
