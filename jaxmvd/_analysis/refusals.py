"""What the user is told when no unbiased estimator applies, remedy included."""

from .._core.errors import BiasError, Kind, Problem
from .._graph.nodes import Node
from .._graph.operations import DRAW
from .._graph.queries import is_callback, is_complex, maker
from .._graph.staircases import LARGEST_SORT
from .._tracing.sources import quote

_DECLARE = (
    "If the result is continuous after all, wrap its function in `mvd.continuous`."
)
_RANDOMISE = (
    "give the comparison noise of its own, as in `x < s + mvd.Normal(0, w).sample(key)` "
    "with a small w and a key split off for it (for `stop` or `terminal`, compare in "
    "the step and keep the outcome in the state)"
)
_THROUGH_DRAWS = (
    "`mvd.Auto()` serves only if parameters reach it through the distributions of draws "
    "alone."
)
_LOOPS = "while_loop", "fori_loop", "scan", "map", "cond", "switch"
_SPLIT = "Give each draw its own key from `jax.random.split`"


def hidden_jump(node: Node) -> BiasError:
    made, line = maker(node), quote(node.source)
    called = made.params.get("called", "").lstrip("_")
    if is_callback(made.op):
        return BiasError(
            f"A parameter moves an operand of this callback{line}which JAX cannot "
            f"differentiate. {_THROUGH_DRAWS} Or give it a `jax.custom_jvp`."
        )
    if "nested" in made.params:
        return BiasError(
            f"A parameter moves a value that enters this inner simulation{line}whose "
            "result jumps. Draw its noise in the step itself, with a `shape` for its "
            "paths and a short `lax.scan` for its steps."
        )
    if made.op in ("while", "scan", "cond") and called in ("", *_LOOPS):
        return BiasError(
            f"A parameter moves a value that enters this loop{line}and comparisons or "
            "draws inside it can make the result jump. Give it a fixed and short length "
            "with `lax.scan`, or make its body the chain's `step`. If it solves an "
            "equation, put it in `lax.custom_root` or give it a `jax.custom_jvp`."
        )
    if made.op in ("sort", "top_k"):
        return BiasError(
            f"A parameter moves the order that this line finds{line}of more than "
            f"{LARGEST_SORT} values, or by several keys. If the values in order are "
            f"enough, use `jnp.sort`. {_THROUGH_DRAWS}"
        )
    what = f"`{called or made.op}`"
    if any(is_complex(arg.dtype) for arg in made.args):
        what += " of a complex number, which may have a branch cut,"
    return BiasError(
        f"A parameter moves an operand of this {what}{line}and jaxmvd does not know "
        "that it is continuous. If it draws, use a distribution of jaxmvd. If it jumps, "
        f"write the jumps as comparisons. {_DECLARE}"
    )


def closed_over(node: Node) -> BiasError:
    return BiasError(
        f"This function with a derivative rule{quote(node.source)}closes over a value "
        "that a parameter moves, of which its rule says nothing. Make that an argument."
    )


def straight_through(node: Node) -> BiasError:
    return BiasError(
        f"This sum{quote(node.source)}adds the slope of a surrogate to a jump, through "
        "`stop_gradient`. jaxmvd differentiates the jump itself, so it would count twice. "
        "Use the jump alone."
    )


def pole(node: Node) -> BiasError:
    return BiasError(
        f"A parameter moves this `{node.op}`{quote(node.source)}whose poles become jumps "
        f"in the bounded function after it. Write them as comparisons. {_DECLARE}"
    )


def narrow(node: Node, rounded: Node) -> BiasError:
    return BiasError(
        f"The noise that moves this comparison{quote(node.source)}is rounded to "
        f"`{rounded.dtype}` on its way{quote(rounded.source)}which is too coarse to find "
        "where it flips. Compute its sides in float32."
    )


def too_deep(node: Node, most: int) -> BiasError:
    return BiasError(
        f"This comparison{quote(node.source)}depends on more than {most} others on the "
        "same draw. If they solve an equation, as a bisection does, put them in "
        "`lax.custom_root` or give their function a `jax.custom_jvp`. Otherwise make "
        "them one comparison of arrays."
    )


def unknown_law(node: Node, noise: Node) -> BiasError:
    return BiasError(
        f"A parameter moves this comparison{quote(node.source)}but its noise comes from a "
        f"sampler or a loop whose law is not known{quote(noise.source)}Draw from the "
        f"distributions of jaxmvd, outside any `while_loop`. Or {_RANDOMISE}."
    )


def staircase(node: Node) -> BiasError:
    return BiasError(
        f"A parameter moves this comparison{quote(node.source)}but no continuous draw "
        "does, so the expectation is a staircase whose slope says nothing. Randomise "
        "the threshold. If the state is a whole number, compare it with "
        "`mvd.Rounded(s).sample(key)` in place of `s`, and round each parameter that "
        f"sets the state in the same way. Otherwise {_RANDOMISE}. To hold a threshold "
        f"fixed instead, pass it through `lax.stop_gradient`. {_DECLARE}"
    )


def old_noise(node: Node) -> BiasError:
    return BiasError(
        f"A parameter moves this comparison{quote(node.source)}but its noise is many "
        "steps old. If a step draws it, compare there and keep the outcome in the state. "
        f"{_THROUGH_DRAWS} Or {_RANDOMISE}."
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
        "some outcomes never occur, or its scale is lost in rounding. The score is wrong "
        "there. Move it inside the range, or use `mvd.Phantom()` or `mvd.SingleRun()`.",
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


def tied_steps(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"At these very parameters, this comparison{quote(node.source)}flips just where an "
        "earlier step has a kink or a jump, as when sums of round numbers are equal. The "
        "expectation may have no slope there. Move a parameter a little, or "
        f"{_RANDOMISE}.",
    )


def creeping(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"In steps with no draw, the sides of this comparison{quote(node.source)}change by "
        "so little beside their size that rounding blurs one crossing with the next. "
        "Subtract their common offset, or use float64: "
        '`jax.config.update("jax_enable_x64", True)`.',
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
        "draw of the same step does, while other noise brings it to a new value. That "
        "happens where the step's draw is skipped, is clipped, has an atom, moves both "
        "sides alike, or is multiplied by older noise that comes near 0. "
        f"{_THROUGH_DRAWS} Or spread the atom with continuous noise, or {_RANDOMISE}.",
    )


def several_roots(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"This comparison{quote(node.source)}flips at points that a search along its "
        "draw cannot find: too close together, or where a side jumps or becomes NaN. "
        "Write it as simpler comparisons, joined by `&` and `|`, or "
        f"{_RANDOMISE}.",
    )


def crowded(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"The draw that moves this comparison{quote(node.source)}piles up so densely at "
        "one value, as a `Gamma` of concentration below 0.45 does at 0, or any draw "
        "through a function that levels off, that the gradient would have an infinite "
        "variance. If parameters reach the comparison through "
        f"draws alone, use `mvd.Phantom(continuous=True)`. Otherwise {_RANDOMISE}.",
    )


def root_at_an_end(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"This comparison{quote(node.source)}flips at the very end of its draw's range, "
        "so that one run never sees its other outcome. Use `mvd.Auto()`.",
    )


def beyond_domain(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"On some paths this line{quote(node.source)}makes NaN or an infinity of a value "
        "that a parameter moves, and a later test then jumps where no gradient sees it. "
        "Keep the value in range with `jnp.clip`, and compare it with that range instead.",
    )


def zero_by_zero(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"On some paths this quotient{quote(node.source)}is 0 / 0, and a later test for "
        "NaN jumps as a parameter moves the divisor off 0. Test the divisor instead, as "
        "in `jnp.where(total > 0, part / total, 0)`.",
    )


def cancels(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"This quotient{quote(node.source)}may jump where its divisor passes 0, but "
        "there its numerator is a difference of equal numbers, which rounding decides. "
        "Write it without that difference, as with `jnp.expm1`, `jnp.log1p` or "
        f"`jnp.minimum`. {_DECLARE}",
    )


def meets_at_zero(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"This quotient{quote(node.source)}jumps where its two sides reach 0 together, "
        "and a parameter moves that point. Compute the difference once and use it on "
        "both sides, as in `d / abs(d)`, or write the jump with `jnp.sign` or "
        "`jnp.where`.",
    )


def sum_vanishes(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"On some paths one value takes both sides of this quotient{quote(node.source)}"
        "through 0, where it jumps, and a parameter moves that point. Add a small constant "
        "to the divisor, as in `x / (jnp.sqrt(total) + 1e-3)`. A smaller one gives a "
        "noisier gradient.",
    )


def state_vanishes(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"This quotient{quote(node.source)}jumps where a value of an earlier step takes "
        "both its sides through 0, and a parameter moves that point. Divide in the step "
        "that draws and keep the quotient in the state, or add a small constant, such as "
        "1e-3, to a divisor that is never negative.",
    )


def mixed_sum(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"A parameter moves this comparison{quote(node.source)}of a sum whose terms have "
        "both signs, but no continuous draw does, so the expectation is a staircase "
        "whose slope says nothing. Draw real numbers from a distribution, and not from "
        f"whole numbers or bits. Otherwise {_RANDOMISE}.",
    )


def out_of_range(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"On some paths this sampler{quote(node.source)}gets a value out of its range, "
        "or weights that are all 0, and its result jumps as a parameter moves them in. "
        "Keep the value in range with `jnp.clip`, or add a little to the weights.",
    )


def repeated_knot(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"The knots of this `interp`{quote(node.source)}repeat or are out of order, so "
        "it jumps. Make them increase, and write a jump as a comparison.",
    )


def power_of_zero(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"This power of 0{quote(node.source)}jumps from 1 to 0 where a parameter moves "
        "its exponent off 0. Write the jump as a comparison.",
    )


def zero_guard(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"A parameter that is 0 decides this comparison{quote(node.source)}so the least "
        "change in it makes every path jump. Move the parameter off 0, or test the other "
        "factors of the product alone.",
    )


def not_continuous(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"This function{quote(node.source)}is taken for a solver, but on some paths its "
        "value does not change as its derivative says. If it jumps, drop its derivative "
        "rule and `mvd.continuous`, and write the jumps as comparisons. If it is "
        "continuous, give it the right rule with `jax.custom_jvp` or `lax.custom_root`, "
        "and wrap that in `mvd.continuous`.",
    )


def too_coarse(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"The two sides of this comparison{quote(node.source)}are so large beside "
        "their noise that rounding decides it. Subtract their common offset, or use "
        'float64: `jax.config.update("jax_enable_x64", True)`.',
    )


def changes_sign(node: Node) -> Problem:
    return Problem(
        Kind.BIAS,
        f"This line{quote(node.source)}jumps where a factor or a divisor in it changes "
        "sign or leaves 0, which no draw of the step decides. Test that factor by itself "
        "where it is computed, as in `gone = gone | (x <= 0)`, and use the outcome here.",
    )
