"""How a state behaves where Python, NumPy or torch expects an array."""
