"""The `rapids-tron` command."""
