"""Likelihoods, gradients and the optimiser loop."""
