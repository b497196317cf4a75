"""Methods that wrap the trust region: a series of smooth problems, or a choice among optima."""
