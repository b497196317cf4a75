"""Newton steps for a ridge penalty or none: direct, or by conjugate gradient."""
