"""What a model is, and the checks on its inputs."""
