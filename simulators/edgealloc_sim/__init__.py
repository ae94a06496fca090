"""Simulators for edgealloc. The public Python API solves one allocation offline; see docs/research.md."""

from .offline.approaches import APPROACHES, solve
from .offline.problem import Problem, Solution, load_problem

__all__ = ["APPROACHES", "Problem", "Solution", "load_problem", "solve"]
