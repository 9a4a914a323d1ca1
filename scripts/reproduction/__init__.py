"""A module per paper, each with `reproduce(report)`, which uses only the public interface."""
