"""Gradients: cotangents that pass backwards through autograd's graph as whole trains."""
