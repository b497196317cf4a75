"""The Hessian, its centring and its factors, which stay accurate on ill-conditioned data."""
