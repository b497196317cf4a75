"""Newton steps: what all step solvers share, and those for a smooth penalty."""
