"""A state whose cores are trained."""

import torch

from ..tt.cores import spread_scale
from ..tt.scaling import gauge
from .base import check_states
from .state import State
from .wrapper import train_of


class TrainableState(torch.nn.Module):
    """A module whose parameters are the cores of a state. Calling it gives the `State`.

    The ranks stay as they are, so start from a state that has the ranks that the answer needs.

    Args:
        state: The start, or a batch of them. Its cores are copied.

    Attributes:
        cores: The parameters, as a `torch.nn.ParameterList`.
        layout: The state's layout.

    Raises:
        QTTError: If `state` is no `State`.

    Example:
        >>> field = qtt.TrainableState(qtt.State.full(qtt.Axis("x", 2**40), 1))
        >>> field().mean().backward()
        >>> [tuple(core.grad.shape) for core in field.parameters()][:2]
        [(1, 2, 1), (1, 2, 1)]
    """

    def __init__(self, state: State) -> None:
        super().__init__()
        check_states([state], "TrainableState")
        # An optimiser takes like steps in all cores, so none may hold most of the scale.
        with torch.inference_mode(False), torch.no_grad():
            unit = gauge(train_of(state))
            cores = [core.clone() for core in spread_scale(unit.cores, unit.exponent)]
        self.cores, self.layout = torch.nn.ParameterList(cores), state.layout

    def forward(self) -> State:
        """The state that the parameters hold now.

        Returns:
            A `State`, through which gradients reach them.

        Example:
            >>> qtt.TrainableState(qtt.State.from_dense([1, 2], tol=0))().to_dense().tolist()
            [1.0, 2.0]
        """
        return State(list(self.cores), self.layout)
