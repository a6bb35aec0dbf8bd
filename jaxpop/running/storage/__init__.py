"""A run's folder. docs/how-to/long-runs.md specifies the format."""
