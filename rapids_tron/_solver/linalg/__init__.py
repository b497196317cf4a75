"""Factoring and centring that keep their accuracy on ill-conditioned data."""
