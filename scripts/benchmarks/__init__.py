"""The workloads of scripts/benchmark.py, a module for each engine."""
