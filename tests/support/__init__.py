"""What tests share: references, models and statistical checks."""
