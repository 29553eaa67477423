"""Unbiased `jax.grad` through discrete draws, thresholds and stopping times."""

import sys as _sys

from . import _pickles
from ._core.errors import BiasError as BiasError
from ._distributions.base import Distribution as Distribution
from ._distributions.continuous import Beta as Beta
from ._distributions.continuous import Exponential as Exponential
from ._distributions.continuous import Gamma as Gamma
from ._distributions.continuous import LogNormal as LogNormal
from ._distributions.continuous import Normal as Normal
from ._distributions.continuous import Pareto as Pareto
from ._distributions.continuous import Uniform as Uniform
from ._distributions.continuous import Weibull as Weibull
from ._distributions.dirichlet import Dirichlet as Dirichlet
from ._distributions.discrete import Bernoulli as Bernoulli
from ._distributions.discrete import Binomial as Binomial
from ._distributions.discrete import Categorical as Categorical
from ._distributions.discrete import Geometric as Geometric
from ._distributions.discrete import NegativeBinomial as NegativeBinomial
from ._distributions.discrete import Poisson as Poisson
from ._distributions.empirical import Empirical as Empirical
from ._distributions.location_scale import Gumbel as Gumbel
from ._distributions.location_scale import Laplace as Laplace
from ._distributions.location_scale import StudentT as StudentT
from ._distributions.mixture import Mixture as Mixture
from ._distributions.multinomial import Multinomial as Multinomial
from ._distributions.multivariate_normal import MultivariateNormal as MultivariateNormal
from ._distributions.rounded import Rounded as Rounded
from ._distributions.triangular import Triangular as Triangular
from ._distributions.truncated_normal import TruncatedNormal as TruncatedNormal
from ._engine.expect import expect as expect
from ._engine.simulate import Trajectories as Trajectories
from ._engine.simulate import simulate as simulate
from ._methods.auto import Auto as Auto
from ._methods.dynkin import Dynkin as Dynkin
from ._methods.glr import GLR as GLR
from ._methods.pathwise import Pathwise as Pathwise
from ._methods.phantom import Phantom as Phantom
from ._methods.score import Score as Score
from ._methods.single_run import SingleRun as SingleRun
from ._methods.spa import SPA as SPA
from ._processes.chain import Chain as Chain
from ._processes.event_system import EventSystem as EventSystem
from ._processes.horizons import SteadyState as SteadyState
from ._processes.horizons import Steps as Steps
from ._processes.horizons import Time as Time
from ._processes.horizons import Until as Until
from ._processes.jump_process import JumpProcess as JumpProcess
from ._tracing.continuity import continuous as continuous
from ._workflow.check import check as check
from ._workflow.differences import differences as differences
from ._workflow.estimate import Estimate as Estimate
from ._workflow.estimate import estimate as estimate
from ._workflow.explain import explain as explain
from ._workflow.minimize import Minimum as Minimum
from ._workflow.minimize import minimize as minimize
from ._workflow.risk import cvar as cvar
from ._workflow.risk import quantile as quantile
from ._workflow.tune import tune as tune

# isort: split
# These are built on the names above.
from . import finite as finite
from . import models as models
from . import plot as plot

__version__ = "0.1.0"

_pickles.register(_sys.modules[__name__])
