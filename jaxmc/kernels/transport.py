"""Run any kernel in coordinates that follow a hierarchy's scales, while the user sees their own."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from jaxmc.backend.pytree import Node, is_float, select, static
from jaxmc.core.basis import Basis
from jaxmc.core.checks import describe
from jaxmc.core.function import Function, as_function
from jaxmc.core.kernel import Events, Kernel, State, Tree
from jaxmc.core.position import as_continuous, dimension, from_vector, to_vector, vector_type
from jaxmc.core.traits import Traits
from jaxmc.core.types import KernelLike, KernelState, Key, LogDensity, Position
from jaxmc.kernels.composite import Builder, as_builder, transparent
from jaxmc.kernels.constrained import constrained
from jaxmc.kernels.coupling import CouplingTransport
from jaxmc.kernels.group_transport import GroupTransport, OfVector
from jaxmc.kernels.space import Constraints


class Transport(Node):
    """A smooth, invertible map from nearly standard normal coordinates w to free ones x.

    The scales θ are an affine function of some of w. Each gives one term of the log density the
    weight φ(θ), and a further term has the weight 1. In the `basis` A, their weighted sum has the
    precision Q = L·Lᵀ and the gradient b at the `centre`. Then

        x = √φ ⊙ (centre + A·(Q⁻¹·b + L⁻ᵀ·w)),

    where √φ is 1 except for the non-centred `effects` of a scale. Q is diagonal but for a leading
    block. Arrays of terms have a row for each scale, and a last one for the further term.

    Attributes:
        to_scales: the matrix from w to θ − `typical`.
        exponents: the coefficients of θ and of softplus(θ) in the log of each scale's own factor,
            which is 1 at `typical`.
        nesting: 1 where the row's factor is part of the column's φ, as in effects τ·λ·z.
        effects: a row for each term, with 1 at the coordinates that its √φ multiplies.
        gradients, diagonals, blocks: the terms of b, of Q after its leading block, and of that.
    """

    to_scales: Array
    typical: Array
    exponents: Array
    nesting: Array
    effects: Array
    centre: Array
    basis: Basis
    gradients: Array
    diagonals: Array
    blocks: Array

    def follows_necks(self) -> bool:
        """Whether it stays right beyond the draws that it was learned from."""
        return bool(len(self.typical))

    def in_words(self) -> str:
        count = int(np.any(np.asarray(self.to_scales), axis=0).sum())
        return f" with {count} scale{'s' * (count > 1)}" if count else ""

    def _given(self, w: Array) -> tuple[Array, Array, Array, Array, Array]:
        """At the scales in `w`: √φ for each coordinate, the sum of its logs, b, and L in parts."""
        shift = self.to_scales @ w
        bend = jax.nn.softplus(self.typical + shift) - jax.nn.softplus(self.typical)
        logs = (self.exponents[0] * shift + self.exponents[1] * bend) @ self.nesting
        weights = jnp.append(jnp.exp(logs), 1)
        roots = jnp.exp(logs / 2) @ self.effects + (1 - self.effects.sum(axis=0))
        lower = jnp.tensordot(weights, self.blocks, 1)
        return (
            roots,
            logs @ self.effects.sum(axis=1) / 2,
            weights @ self.gradients,
            jnp.linalg.cholesky(lower, symmetrize_input=False) if len(lower) else lower,
            jnp.sqrt(weights @ self.diagonals),
        )

    def forward(self, w: Array, logdensity: OfVector | None = None) -> tuple[Array, Array]:
        """x, and the log Jacobian up to a constant. Only a map by groups reads the density."""
        roots, log_jacobian, gradient, lower, diagonal = self._given(w)
        size = len(lower)
        along = (w[size:] + gradient[size:] / diagonal) / diagonal
        log_jacobian -= jnp.log(diagonal).sum()
        if size:
            shifted = w[:size] + solve_triangular(lower, gradient[:size], lower=True)
            along = jnp.append(solve_triangular(lower, shifted, trans=1, lower=True), along)
            log_jacobian -= jnp.log(jnp.sum(lower * jnp.eye(size, dtype=w.dtype), axis=1)).sum()
        return roots * (self.centre + self.basis.apply(along)), log_jacobian

    def backward(self, x: Array, logdensity: OfVector | None = None) -> Array:
        # The scales' own rows of the map are affine, so this has them right.
        roots, _, gradient, lower, diagonal = self._given(self.basis.solve(x - self.centre))
        along, size = self.basis.solve(x / roots - self.centre), len(lower)
        w = along[size:] * diagonal - gradient[size:] / diagonal
        if size:
            shift = solve_triangular(lower, gradient[:size], lower=True)
            return jnp.append(along[:size] @ lower - shift, w)
        return w


Map = Transport | GroupTransport | CouplingTransport
KINDS = {"terms": Transport, "groups": GroupTransport, "coupling": CouplingTransport}
T = TypeVar("T")


def in_type(tree: T, dtype: DTypeLike, convert: Callable[..., Any] = jnp.asarray) -> T:
    return jax.tree.map(lambda x: convert(x, dtype if is_float(x) else None), tree)


def kind_of(transport: Map) -> str:
    return next(name for name, kind in KINDS.items() if isinstance(transport, kind))


def blank(kind: str) -> Map:
    """It gives its structure to a stored map, which is a flat list of arrays."""
    fields = (field.name for field in dataclasses.fields(KINDS[kind]))
    return KINDS[kind](**{name: Basis(0, 0) if name == "basis" else 0 for name in fields})  # type: ignore[arg-type]


class TransportedDensity(Node):
    """The log density of w, for positions with this `structure` and these `types`."""

    logdensity: Function
    transport: Map
    structure: object = static()
    types: tuple[jax.ShapeDtypeStruct, ...] = static()

    def _position(self, x: Array) -> Position:
        like = [jnp.zeros(each.shape, each.dtype) for each in self.types]
        return jax.tree.unflatten(self.structure, from_vector(x, like))  # type: ignore[arg-type]

    def _of_vector(self, x: Array) -> Array:
        return self.logdensity(self._position(x))

    def position(self, w: Array) -> tuple[Position, Array]:
        x, log_jacobian = self.transport.forward(w, self._of_vector)
        return self._position(x), log_jacobian

    def coordinates(self, position: Position) -> Array:
        return self.transport.backward(to_vector(position), self._of_vector)

    def __call__(self, w: Array) -> Array:
        position, log_jacobian = self.position(w)
        return self.logdensity(position) + log_jacobian


class TransportedState(State):
    """`inner` is the inner kernel's state, whose position is the vector w."""

    inner: KernelState


class Transported(Builder):
    logdensity: Function
    transport: Map

    def _at(self, position: Position) -> tuple[TransportedDensity, Kernel]:
        """The density of w, and the inner kernel, for positions like this one."""
        (leaves, structure), dtype = jax.tree.flatten(position), vector_type(position)
        density = TransportedDensity(
            logdensity=self.logdensity,
            transport=in_type(self.transport, dtype),
            structure=structure,
            types=tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves),
        )
        return density, self.build(density, self.settings)

    def prepare(self, position: Position) -> Position:
        position = as_continuous(position, None)
        if (size := dimension(position)) != self.transport.centre.shape[-1]:
            raise ValueError(
                f"The transport was learned for {self.transport.centre.shape[-1]} free numbers, "
                f"but the position has {size}. Give both calls the same constraints."
            )
        return position

    def start(self, position: Position) -> TransportedState:
        density, kernel = self._at(position)
        return TransportedState(
            position=position, inner=kernel.start(density.coordinates(position))
        )

    def refresh(self, state: TransportedState, position: Position) -> TransportedState:
        density, kernel = self._at(position)
        inner = kernel.refresh(state.inner, density.coordinates(position))
        return TransportedState(position=position, inner=inner)

    def step(self, key: Key, state: TransportedState) -> TransportedState:
        density, kernel = self._at(state.position)
        inner = kernel(key, state.inner)
        # A chain that stayed keeps its very numbers, which the round trip would round.
        moved = jnp.any(inner.position != state.inner.position)
        position = select(moved, density.position(inner.position)[0], state.position)
        return TransportedState(position=position, inner=inner)

    def wrapped(self) -> Kernel:
        return self.build(lambda position: 0.0, self.settings)

    def tunables(self, position: Position) -> Tree:
        density, kernel = self._at(position)
        return kernel.tunables(density.coordinates(position))

    def signals(self, state: TransportedState) -> Tree:
        return self.wrapped().signals(state.inner)

    def events(self, state: TransportedState) -> Events:
        return self.wrapped().events(state.inner)

    def traits(self) -> Traits:
        return dataclasses.replace(transparent(self.wrapped()), shift_invariant=False, moved_by=())


def transported(
    logdensity: LogDensity,
    inner: Callable[[LogDensity], KernelLike],
    transport: Map,
    constraints: Constraints = None,
) -> Kernel:
    """Sample a hierarchy in coordinates where it has neither funnels nor ridges.

    The density, the start and the draws are all in natural terms. The inner kernel samples
    p(T(w))·|det ∂T/∂w| for the map x = T(w), so a poor map costs speed and not correctness
    (Parno and Marzouk 2018; Osmundsen, Kleppe and Liesenfeld 2021).

    Args:
        logdensity: of a position of floats.
        inner: makes a kernel from the log density of one vector, such as `jaxmc.hmc`.
        transport: from `jaxmc.learn_transport`.
        constraints: the same that it was learned with.

    Returns:
        A kernel that warmup tunes as it does the inner one. The map stays fixed.
    """
    if not isinstance(transport, Map):
        raise TypeError(
            f"transport must come from jaxmc.learn_transport, but it is {describe(transport)}."
        )
    if constraints is not None:
        free = jax.tree_util.Partial(transported, inner=as_builder(inner), transport=transport)
        return constrained(logdensity, free, constraints)
    return Transported(
        logdensity=as_function("logdensity", logdensity),
        inner=as_builder(inner),
        transport=transport,
    )
