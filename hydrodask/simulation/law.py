"""The law of a model, under the name by which the solvers know it."""

from hydrodask.model.law import Law

__all__ = ["Law"]
