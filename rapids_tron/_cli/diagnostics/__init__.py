"""What `check` and `compile` run."""
