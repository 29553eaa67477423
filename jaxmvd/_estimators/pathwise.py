"""Infinitesimal perturbation analysis: plain autodiff, where that is unbiased."""

from collections.abc import Sequence

from .._tracing import refusals
from .._tracing.graph import Node
from .._tracing.model import Model
from .._tracing.sites import Threshold
from .base import Estimator, Method
from .events import EventFinder, is_users_count


class Pathwise(Method):
    """The derivative of each path. It refuses a model on which that would be biased."""

    def _prepare(self, model: Model, differentiated: Sequence[Node]) -> Estimator:
        finder = EventFinder(model, differentiated, is_users_count)
        for site in finder.all:
            what = "comparison" if isinstance(site, Threshold) else "discrete draw"
            raise refusals.unsupported("Pathwise", what, site.node)
        return Estimator(finder.sites.model, finder.sites.motion.moving)
