"""What every layer shares: errors, precision, compilation and progress."""
