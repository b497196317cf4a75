"""The trust-region Newton method. It knows nothing of data, losses or devices."""
