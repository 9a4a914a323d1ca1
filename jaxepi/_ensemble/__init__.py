"""Studies as independent chunks: planning, running, merging and saving them."""
