"""Ways to write one model that leave its expectation the same."""

import dataclasses

# Each is `p > q` for all finite p and q, equal ones too.
ABOVE = {
    "plain": "p > q",
    "negated": "xp.logical_not(p <= q)",
    "mirrored": "-p < -q",
    "difference": "p - q > 0",
    "shortfall": "p - xp.minimum(p, q) > 0",
    "record": "~(q >= xp.maximum(p, q))",
    "capped": "xp.minimum(p, q) != p",
    "best": "~(q == xp.stack(xp.broadcast_arrays(p, q)).max(0))",
    "clipped": "~(xp.clip(q, p - 1, p) == p)",
}

PICK = {
    "where": "xp.where(flag, p, q)",
    "cond": "branch(flag, p, q)",
    "arithmetic": "flag * p + (1 - flag) * q",
}


@dataclasses.dataclass(frozen=True)
class Spelling:
    """jaxmvd differentiates up to 12 `parameters` in forward mode, and more in reverse.

    The "quick" `compiler` is XLA's older code generator, which may round differently.
    """

    above: str = "plain"
    pick: str = "where"
    state: str = "tuple"
    parameters: int = 1
    floats: str = "float32"
    draws: str = "jaxmvd"
    compiler: str = "default"

    def __str__(self):
        return ",".join(map(str, dataclasses.astuple(self)))

    def source(self, model):
        return (
            f"def above(p, q): return {ABOVE[self.above]}\n"
            f"def pick(flag, p, q): return {PICK[self.pick]}\n{model.source}"
        )

    def load(self, model, xp, branch):
        """The names that the model's text defines."""
        names = {"xp": xp, "branch": branch}
        exec(compile(self.source(model), "<program>", "exec"), names)
        return names


def three_spellings(rng, model):
    """Any two differ in their comparisons, choices, state and number of parameters."""
    options = [
        ["plain", *rng.sample(list(ABOVE)[1:], 3)],
        list(PICK),
        ["tuple", "array", "dict"],
        [1, 12, 13],
        ["float32", "float32", "float64"],
        ["jaxmvd", "jaxmvd", "jax.random"],
        # Only a chain compares floats, which the rounding of the compiler can decide.
        ["default" if model.process == "chain" else "quick", "quick", "quick"],
    ]
    columns = [rng.sample(column, 3) for column in options]
    return [Spelling(*row) for row in zip(*columns, strict=True)]
