"""GPflow kernels as linear stochastic differential equations (Särkkä and Solin, 2019).

`convert.py` turns a kernel over time into one of the state-space forms in `forms.py`. `terms.py`
splits a kernel over time and space into terms that each have such a form.
"""

from .convert import state_space
from .forms import StateSpace, stationary

__all__ = ["StateSpace", "state_space", "stationary"]
