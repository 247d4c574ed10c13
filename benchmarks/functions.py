"""The functions that every library applies to a state. They need only NumPy."""

import numpy as np

FUNCTIONS = {
    "exp": np.exp,
    "tanh(20 a)": lambda a: np.tanh(20 * a),
    "abs": np.abs,
    "1 / a": np.reciprocal,
    "sqrt": np.sqrt,
}
