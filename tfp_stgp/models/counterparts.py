"""Errors that name the alternative to a GPflow model, argument or attribute that ours lack."""

from collections.abc import Mapping, Sequence
from typing import Any

from gpflow.kernels import Kernel

_SAMPLING = (
    "Use MarkovVGP, MarkovSVGP or VecchiaVGP. They integrate f out approximately, and their "
    "`log_posterior_density` is the target for MCMC over the parameters."
)
_LATENT_INPUTS = "The rows are ordered by their inputs, which must be known. Use gpflow.models.{}."
_NO_INDUCING_POINTS = "A Vecchia model needs no inducing points. Use {}."
_MODELS = {
    "MarkovGPRFITC": "Use MarkovSGPR with power=1.",
    "MarkovCGLB": "Use MarkovGPR, which is exact, or MarkovSGPR.",
    "VecchiaSGPR": _NO_INDUCING_POINTS.format("VecchiaGPR"),
    "VecchiaGPRFITC": _NO_INDUCING_POINTS.format("VecchiaGPR"),
    "VecchiaCGLB": _NO_INDUCING_POINTS.format("VecchiaGPR"),
    "VecchiaSVGP": _NO_INDUCING_POINTS.format("VecchiaVGP"),
}
for _prefix in ("Markov", "Vecchia"):
    _MODELS[f"{_prefix}VGPOpperArchambeau"] = f"Use {_prefix}VGP."
    _MODELS |= {_prefix + name: _SAMPLING for name in ("GPMC", "SGPMC")}
    _MODELS |= {_prefix + x: _LATENT_INPUTS.format(x) for x in ("GPLVM", "BayesianGPLVM")}

_SITES = (
    "The posterior is held as sites, on which `update_sites` takes natural-gradient steps. "
    "`stgp.fit` trains them with the parameters."
)
_ARGUMENTS = {
    "num_latent_gps": "The likelihood and the columns of Y decide it.",
    "num_data": "The model holds its data. For minibatches, use stgp.fit(model, batch_size=...).",
    **dict.fromkeys(("q_mu", "q_sqrt", "q_diag", "whiten"), _SITES),
}
_ATTRIBUTES = {
    **dict.fromkeys(("q_mu", "q_sqrt", "prior_kl"), _SITES),
    "compute_qu": "Use `predict_f` with full_cov=True at the points that you want.",
    "fitc_log_marginal_likelihood": "Use the `elbo` of a MarkovSGPR with power=1.",
    "upper_bound": "To judge a bound, compare it with MarkovGPR or VecchiaGPR on the same rows.",
}


def missing_model(name: str) -> AttributeError:
    """Return the error for a name that `stgp.models` lacks."""
    message = f"module 'tfp_stgp.models' has no attribute {name!r}"
    return AttributeError(f"{message}. {_MODELS[name]}" if name in _MODELS else message)


def refuse_gpflow_attribute(model: str, name: str) -> None:
    if name in _ATTRIBUTES:
        raise AttributeError(f"{model} has no `{name}`. {_ATTRIBUTES[name]}")


def refuse_gpflow_arguments(
    model: str, arguments: Sequence[Any], options: Mapping[str, Any]
) -> None:
    """Refuse a call of a constructor that only GPflow's model of that name would take."""
    lacks_data = not arguments and not options.keys() & {"data", "dataset"}
    if lacks_data or any(isinstance(first, Kernel) for first in arguments[:1]):
        raise TypeError(
            f"{model} holds its data, so give the data first, before the kernel. Where GPflow "
            "would take minibatches, use stgp.fit(model, batch_size=...)."
        )
    for name, reason in _ARGUMENTS.items():
        if name in options:
            raise TypeError(f"{model} takes no `{name}`, so leave it out. {reason}")
