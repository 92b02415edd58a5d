"""What is derived from the surfaces: chain rule, laws, summaries. Arrays only."""
