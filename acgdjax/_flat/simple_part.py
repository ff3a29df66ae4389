"""Turn a domain and a regularizer into one proximal term."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from acgdjax._core.pytree import PyTree
from acgdjax._flat import sets
from acgdjax._flat.layout import Layout
from acgdjax._flat.matrix_sets import NuclearPenalty, SemidefiniteSet
from acgdjax._flat.proximal import Custom, Groups, SimplePart
from acgdjax._flat.tracing import as_scalar, trace
from acgdjax._linalg.spectral import is_square
from acgdjax._model.checks import describe
from acgdjax._model.domains import (
    Ball,
    Box,
    Domain,
    L1Ball,
    NonNegative,
    Projection,
    PSDCone,
    Simplex,
)
from acgdjax._model.regularizers import (
    L1,
    ElasticNet,
    GroupLasso,
    NuclearNorm,
    Prox,
    Regularizer,
    SquaredL2,
)


def build_simple_part(
    domain: PyTree, regularizer: Regularizer | None, layout: Layout
) -> SimplePart:
    """The flat form of u and X. A pair whose joint proximal map is not exact is refused."""
    pairs, _ = pair_with_layouts(domain, layout)
    pieces = [
        piece
        for each, part in pairs
        for piece in (_cones(each, part) if isinstance(each, PSDCone) else [_build_set(each, part)])
    ]
    pieces = _with_boxes_joined([each for each in pieces if each.size], layout)
    term = _add_regularizer(SimplePart(pieces), regularizer, layout)
    for each, part in pairs:
        if each is not None and not _has_joint_prox(each, part, term):
            domain_name, penalty = type(each).__name__, type(regularizer).__name__
            example = "bounds are Linear(lambda x: x, lower, upper)"
            example = (
                "the cone is Semidefinite(lambda X: X)" if isinstance(each, PSDCone) else example
            )
            raise ValueError(
                f"domain {domain_name} with regularizer {penalty} has no exact joint prox. State "
                f"the domain as constraints instead ({example}), "
                "or give one Prox that covers both and no domain."
            )
    return term


def pair_with_layouts(domain: PyTree, layout: Layout) -> tuple[list[tuple[Any, Layout]], Any]:
    """Each set with the layout of the variables under it, and the structure of `domain`."""
    structure: Any
    domains, structure = jax.tree.flatten(domain, lambda d: d is None or isinstance(d, Domain))
    for each in domains:
        if not isinstance(each, Domain | None):
            raise TypeError(
                "domain must be Box, NonNegative, Simplex, Ball, L1Ball, PSDCone, Projection, None "
                f"or a pytree of these, but holds {describe(each)}."
            )
    try:
        subtrees = structure.flatten_up_to(layout.placeholder())
    except (TypeError, ValueError):
        raise ValueError(
            f"domain must be a prefix of x0, but has structure {structure} where x0 has "
            f"{layout.structure}."
        ) from None
    return [
        (each, _part(tree, layout)) for each, tree in zip(domains, subtrees, strict=True)
    ], structure


def _with_boxes_joined(pieces: list[sets.ConvexSet], layout: Layout) -> list[sets.ConvexSet]:
    """Each set adds operations to every step, and a tree of domains may have one for each leaf."""
    joined, like = list[sets.ConvexSet](), jnp.zeros((), layout.dtype)
    for is_box, group in itertools.groupby(pieces, lambda s: type(s) in (sets.Space, sets.BoxSet)):
        run = list(group)
        size = sum(each.size for each in run)
        if not is_box or len(run) == 1:
            joined += run
        elif all(type(each) is sets.Space for each in run):
            joined.append(sets.Space(size))
        else:
            lower, upper = zip(*(each.bounds(like) for each in run), strict=True)
            joined.append(sets.BoxSet(size, jnp.concatenate(lower), jnp.concatenate(upper)))
    return joined


def _has_joint_prox(domain: Domain, part: Layout, term: SimplePart) -> bool:
    if term.custom is not None:
        return False
    if term.nuclear is not None:  # these two keep the singular vectors
        return isinstance(domain, Ball | PSDCone) or not any(map(_is_matrix, part.shapes))
    if term.groups is not None:
        return isinstance(domain, NonNegative) or (isinstance(domain, Ball) and len(term.sets) == 1)
    uneven = term.l2 is not None and term.l2.ndim > 0
    return not isinstance(domain, Projection | PSDCone) or (term.l1 is None and not uneven)


def _part(subtree: PyTree, layout: Layout) -> Layout:
    leaves, structure = jax.tree.flatten(subtree)
    return Layout(structure, tuple(leaf.shape for leaf in leaves), layout.dtype)


def _build_set(domain: Any, layout: Layout) -> sets.ConvexSet:
    size, dtype = layout.size, layout.dtype
    match domain:
        case Box():
            lower = layout.spread(domain.lower, "Box's lower")
            return sets.BoxSet(size, lower, layout.spread(domain.upper, "Box's upper"))
        case NonNegative():
            return sets.BoxSet(size, jnp.zeros(size, dtype), jnp.full(size, jnp.inf, dtype))
        case Simplex():
            return sets.SimplexSet(size, as_scalar(domain.total, "Simplex's total", dtype))
        case Ball():
            return sets.BallSet(size, as_scalar(domain.radius, "Ball's radius", dtype))
        case L1Ball():
            return sets.L1BallSet(size, as_scalar(domain.radius, "L1Ball's radius", dtype))
        case Projection():

            def project(x: Array) -> Array:
                return layout.ravel_checked(domain.fn(layout.unravel(x)), "Projection's result")

            return sets.ProjectedSet(size, trace(project, "Projection's fn", layout.vector))
    return sets.Space(size)


def _cones(domain: PSDCone, layout: Layout) -> list[sets.ConvexSet]:
    floor = as_scalar(domain.floor, "PSDCone's floor", layout.dtype)
    for shape in layout.shapes:
        if not is_square(shape):
            raise ValueError(
                f"PSDCone needs a square matrix or a stack of them, but its part of x0 has shape "
                f"{shape}. Give it to one leaf, as in domain={{'X': PSDCone(), 't': None}}."
            )
    return [SemidefiniteSet(math.prod(shape), shape[-1], floor) for shape in layout.shapes]


def _is_matrix(shape: tuple[int, ...]) -> bool:
    return len(shape) >= 2 and all(shape)


def _nuclear_penalty(weight: PyTree, layout: Layout) -> NuclearPenalty:
    name = "NuclearNorm's weight"
    if not any(map(_is_matrix, layout.shapes)):
        raise ValueError(
            f"NuclearNorm needs a matrix among the variables, but x0 has shapes {[*layout.shapes]}."
        )
    try:
        leaves = jax.tree.leaves(jax.tree.broadcast(weight, layout.placeholder()))
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a number or a prefix of x0, but has structure "
            f"{jax.tree.structure(weight)} where x0 has {layout.structure}."
        ) from None
    pairs = zip(leaves, layout.shapes, strict=True)
    weights = [as_scalar(w, name, layout.dtype) if _is_matrix(s) else None for w, s in pairs]
    return NuclearPenalty(weights, layout.shapes)


def _add_regularizer(term: SimplePart, regularizer: Any, layout: Layout) -> SimplePart:
    def weights(values: PyTree, name: str) -> Array:
        if jax.tree_util.all_leaves([values]) and np.ndim(values) == 0:
            return jnp.asarray(values, layout.dtype)
        return layout.spread(values, name)

    match regularizer:
        case L1():
            return term.replace(l1=weights(regularizer.weight, "L1's weight"))
        case SquaredL2():
            return term.replace(l2=weights(regularizer.weight, "SquaredL2's weight"))
        case ElasticNet():
            l1 = weights(regularizer.l1, "ElasticNet's l1")
            return term.replace(l1=l1, l2=weights(regularizer.l2, "ElasticNet's l2"))
        case GroupLasso():
            labels = layout.spread(regularizer.groups, "GroupLasso's groups", jnp.int32)
            labels = jnp.searchsorted(jnp.sort(labels), labels)
            weight = as_scalar(regularizer.weight, "GroupLasso's weight", layout.dtype)
            return term.replace(groups=Groups(weight, labels))
        case NuclearNorm():
            return term.replace(nuclear=_nuclear_penalty(regularizer.weight, layout))
        case Prox():
            return term.replace(custom=_build_custom(regularizer, layout))
    return term


def _build_custom(regularizer: Prox, layout: Layout) -> Custom:
    def value(x: Array) -> Array:
        return as_scalar(regularizer.value(layout.unravel(x)), "Prox's value", layout.dtype)

    def prox(x: Array, step: Array) -> Array:
        return layout.ravel_checked(regularizer.prox(layout.unravel(x), step), "Prox's result")

    step = jax.ShapeDtypeStruct((), layout.dtype)
    return Custom(
        trace(value, "Prox's value", layout.vector), trace(prox, "Prox's prox", layout.vector, step)
    )
