"""Runs the benchmarks, and rewrites the manual's tables and plot from their results."""
