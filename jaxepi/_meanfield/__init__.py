"""The deterministic model, and the approximations around it."""
