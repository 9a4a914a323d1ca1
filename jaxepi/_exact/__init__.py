"""Exact laws: the state space, the generator, the transient law and absorption."""
