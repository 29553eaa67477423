"""Estimators for a model whose sites are all draws, which weigh paths by their scores."""
