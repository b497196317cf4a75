"""What ties us to scikit-learn and cuML: drop-in classes, conversions and callbacks."""
