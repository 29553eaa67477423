"""Unbiased `jax.grad` through discrete draws, thresholds and stopping times."""

from ._distributions.base import Distribution as Distribution
from ._distributions.continuous import Beta as Beta
from ._distributions.continuous import Exponential as Exponential
from ._distributions.continuous import Gamma as Gamma
from ._distributions.continuous import LogNormal as LogNormal
from ._distributions.continuous import Normal as Normal
from ._distributions.continuous import Pareto as Pareto
from ._distributions.continuous import Uniform as Uniform
from ._distributions.continuous import Weibull as Weibull
from ._distributions.discrete import Bernoulli as Bernoulli
from ._distributions.discrete import Binomial as Binomial
from ._distributions.discrete import Categorical as Categorical
from ._distributions.discrete import Geometric as Geometric
from ._distributions.discrete import NegativeBinomial as NegativeBinomial
from ._distributions.discrete import Poisson as Poisson
from ._distributions.empirical import Empirical as Empirical
from ._distributions.mixture import Mixture as Mixture
from ._engine.expect import expect as expect
from ._engine.simulate import simulate as simulate
from ._errors import BiasError as BiasError
from ._estimators.auto import Auto as Auto
from ._estimators.phantom import Phantom as Phantom
from ._processes.chain import Chain as Chain
from ._processes.horizons import Steps as Steps
from ._processes.horizons import Until as Until
from ._tracing.sources import continuous as continuous
