"""Steps of the fields regressed on terms, with earlier frames as instruments.

survey → offers → steps → sums → finding → checks, noise → assembly. `estimator` runs them, and
`given` does the same for a model whose terms are known.
"""

from hydrodask.regression.forms.increments.estimator import estimate
from hydrodask.regression.forms.increments.given import check_steps, refit

__all__ = ["check_steps", "estimate", "refit"]
