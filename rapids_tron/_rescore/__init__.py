"""Percolator's semi-supervised rescoring of peptide-spectrum matches."""
