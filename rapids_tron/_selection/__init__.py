"""Cross-validation: folds, and paths of penalties on them."""
