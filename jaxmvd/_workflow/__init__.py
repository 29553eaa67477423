"""Tools around a whole `loss(params, key)`."""
