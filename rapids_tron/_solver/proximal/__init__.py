"""Proximal Newton steps, for an L1 penalty or bounds."""
