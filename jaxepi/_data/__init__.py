"""Reading surveillance files as they were published."""
