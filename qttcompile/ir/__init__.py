"""The graph of gates, and the steps that gates become."""
