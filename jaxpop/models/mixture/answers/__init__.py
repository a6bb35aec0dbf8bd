"""What a mixture's draws say about rows: clusters, predictions, plots and the report."""
