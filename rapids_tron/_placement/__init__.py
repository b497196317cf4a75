"""Where a fit or a prediction runs, and what happens when device memory runs out."""
