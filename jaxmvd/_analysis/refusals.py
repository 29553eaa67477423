"""What the user is told when no unbiased estimator applies, remedy included."""

from .._core.errors import BiasError, Kind, Problem
from .._graph.nodes import Node
from .._graph.operations import DRAW, is_callback
from .._tracing.sources import quote

_LEVELS = (
    "Write the jumps as comparisons, which are differentiated: for x in [0, n), "
    "`floor(x)` is `(x >= jnp.arange(1, n)).sum()`, and `searchsorted(edges, x)` is "
    "`(x > edges).sum()`."
)
_DECLARE = (
    "If the result is continuous after all, wrap its function in `mvd.continuous`."
)
_RANDOMISE = (
    "give the comparison noise of its own, as in "
    "`x < s + mvd.Normal(0, 0.1).sample(key)` with a key split off for it"
)
_SPLIT = "Give each draw its own key from `jax.random.split`"


def hidden_jump(node: Node) -> BiasError:
    op = node.args[0].op if node.op == "get" else node.op
    if is_callback(op):
        return BiasError(
            f"A parameter moves an operand of this callback{quote(node.source)}which JAX "
            "cannot differentiate. Let parameters reach it through draws alone, and use "
            "`mvd.Auto()`. Or give it a `jax.custom_jvp`."
        )
    if op in ("while", "scan", "cond"):
        return BiasError(
            f"A parameter moves a value that enters this `{op}`{quote(node.source)}"
            "and comparisons or draws inside it can make the result jump. If it is a "
            "sampler of `jax.random`, use the distribution of that name in jaxmvd, such "
            "as `mvd.Poisson`. If it is your loop, give it a fixed and short length with "
            f"`lax.scan`, or make its body the chain's `step`. {_DECLARE}"
        )
    name = "cast to an integer" if op == "convert_element_type" else f"`{op}`"
    return BiasError(
        f"A parameter moves the operand of this {name}{quote(node.source)}"
        f"so its result jumps where no gradient sees it. {_LEVELS} {_DECLARE}"
    )


def staircase(node: Node) -> BiasError:
    return BiasError(
        f"A parameter moves this comparison{quote(node.source)}but no continuous draw "
        "does, so the expectation is a staircase whose slope says nothing. Randomise "
        f"the threshold: {_RANDOMISE}. To hold a threshold fixed instead, pass it "
        f"through `lax.stop_gradient`. {_DECLARE}"
    )


def old_noise(node: Node) -> BiasError:
    return BiasError(
        f"A parameter moves this comparison{quote(node.source)}but its noise is many "
        "steps old, or comes from a sampler whose law is not known. Draw from the "
        "distributions of jaxmvd, and compare in the step that draws and keep the "
        f"outcome in the state. Or {_RANDOMISE}. {_DECLARE}"
    )


def no_cell(node: Node, obstacle: Node) -> BiasError:
    what = "draw" if obstacle.op == DRAW else "jump"
    return BiasError(
        f"The noise that moves this comparison{quote(node.source)}also reaches it "
        f"through this {what}{quote(obstacle.source)}and the two effects cannot be "
        f"told apart. To separate them, {_RANDOMISE}."
    )


def shared_key(first: Node, second: Node) -> BiasError:
    if first is second:
        return BiasError(
            f"The elements of this draw{quote(first.source)}share one key, so they are "
            f"not independent. {_SPLIT}, and map over the keys too."
        )
    return BiasError(
        f"This draw{quote(first.source)}and this one{quote(second.source)}"
        f"share one key, so they are not independent. {_SPLIT}."
    )


def moving_support(node: Node, name: str) -> BiasError:
    what = f"`{name}`" if name else "a parameter"
    return BiasError(
        f"The support of this draw{quote(node.source)}moves with {what}, or its density "
        "has a jump that does, or it has no `log_prob`. Its score would be wrong. Use "
        "`mvd.Auto()`, or give the distribution a `weak_derivative` and use "
        "`mvd.Phantom(continuous=True)`."
    )


def hidden_parameter(node: Node) -> BiasError:
    return BiasError(
        f"This draw{quote(node.source)}moves with a parameter that its distribution "
        "does not hold. Make every parameter a field of the class."
    )


def unsupported(method: str, what: str, node: Node) -> BiasError:
    return BiasError(
        f"`{method}` would be biased by this {what}{quote(node.source)}"
        "Use `mvd.Auto()`, which differentiates it."
    )


def on_edge(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"A parameter of this draw{quote(node.source)}is on the edge of its range, where "
        "some outcomes never occur and the score is wrong. Move it inside the range, or "
        "use `mvd.Phantom()` or `mvd.SingleRun()`.",
    )


def zero_rate(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"A parameter moves a rate of this process{quote(node.source)}where that rate is "
        "0. Its event never comes on a path, so this method would miss it. Use "
        "`mvd.Auto()`.",
    )


def tied(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"This comparison{quote(node.source)}flips at the same point as another, and one "
        "run cannot tell their effects apart. Make it once and use the result twice, or "
        "use `mvd.Phantom()`.",
    )


def zero_scale(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"A parameter moves this comparison{quote(node.source)}but the draw that should "
        f"move it is scaled by 0. Make that scale positive, or {_RANDOMISE}.",
    )


def stale_noise(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"A parameter moves this comparison{quote(node.source)}but on some paths no "
        "draw of the same step does, while older noise brings it to a new value. That "
        "happens when a draw has atoms, such as repeated values in `Empirical`. Spread "
        f"the atoms with a little continuous noise, or {_RANDOMISE}.",
    )


def several_roots(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"This comparison{quote(node.source)}flips more than once as its draw grows. "
        "Write it as comparisons that each flip once, joined by `&` and `|`, or "
        f"{_RANDOMISE}.",
    )


def too_coarse(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"The two sides of this comparison{quote(node.source)}are so large beside "
        "their noise that rounding decides it. Subtract their common offset, or use "
        'float64: `jax.config.update("jax_enable_x64", True)`.',
    )
