"""The sweep's only lists of names."""

NOT_CALLED = {
    "jnp.float6_e2m3fn": "XLA cannot compile it for a CPU",
    "jnp.float6_e3m2fn": "XLA cannot compile it for a CPU",
    "jnp.uint1": "cannot be lowered",
    "jnp.bcomplex32": "cannot be lowered",
    "jnp.complex32": "cannot be lowered",
    "jnp.float8_e5m3fnu": "XLA cannot compile it for a CPU",
    "jnp.histogram": "with edges that follow the data, it takes over 5 minutes to judge",
    "jnp.histogramdd": "the same",
    "jnp.fromfile": "reads a file",
    "jnp.load": "reads a file",
    "jnp.save": "writes a file",
    "jnp.savez": "writes a file",
    "jnp.printoptions": "changes global state",
    "jnp.set_printoptions": "changes global state",
    "random.clone": "returns a key",
    "random.fold_in": "returns a key",
    "random.split": "returns keys",
}

# What may be refused bare. Names that share a jaxpr go by the first of them.
REFUSED = {"jnp.frexp"}
