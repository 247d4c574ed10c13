"""An operator times a state, truncated as it is formed.

The algorithm is successive randomized compression (Camaño, Epperly and Tropp, arXiv:2504.06475):

1. From right to left, random probes are contracted with the product.
2. From left to right, each bond gets an orthonormal basis for what the probes see. Probes that were
   held out measure what that basis misses.
3. Such bases come roughly sorted by weight, so a QR sweep back reveals the ranks (Stewart's QLP
   decomposition). The lightest directions of all bonds are then dropped together.

`compiled.py` and `torch_engine.py` carry it out, with the sizes and shares of `policy.py`.
"""
