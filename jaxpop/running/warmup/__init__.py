"""The rounds of warm-up, and what is tuned between them."""
