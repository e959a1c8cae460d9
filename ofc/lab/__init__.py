"""Scenarios, and the solver, simulator, runner and plots that work on them.

It may import anything in `ofc` but `cli`. The solver imports nothing of the project's.
"""
