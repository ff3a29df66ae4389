"""What the interior-point method keeps for the kinks: their widths, their duals and their faces.

Interior steps smooth each kink, and shrink its width together with the barrier. Active-set steps
hold it on a face. Both are judged by the planes whose slopes are the duals.
"""

import jax.numpy as jnp
from jax import Array

from acgdjax._cones.cone import Cone, per_kink
from acgdjax._core.control import select, when
from acgdjax._core.numerics import ROUNDING, count, divide, epsilon, largest, tiny
from acgdjax._core.pytree import Record
from acgdjax._flat.flat_problem import FlatProblem
from acgdjax._kinks.expansion import expand
from acgdjax._kinks.face import Face, nearest_faces
from acgdjax._kinks.families import Kinks
from acgdjax._kinks.planes import Planes
from acgdjax._steps.central_path import CROSSOVER_ERROR, Path

# A whole step shrinks the widths to this share. One that does not halve them shows no face.
_SHRINK, _HALF = 0.2, 0.5
# Active-set steps need not lower the error while they correct the faces, for up to this many steps.
_ATTEMPTS = 4
# A dual variable goes this share of the way to its target, which may be on the edge of its set.
_DUAL_FRACTION = 0.9
# While the faces still change, the gap goes on down to this share of the tolerance.
_BEYOND_TOLERANCE = 1e-3
# Kinks that are as wide as a typical move would smooth a local minimum away.
_LOCAL_SMOOTHING = 1e-2


class KinkState(Record):
    """Lists have one entry for each family of kinks.

    Attributes:
        duals: Those of the last interior point.
        has_duals: Whether a step has set them.
        sizes: How far a typical move of x takes each argument across its kink.
        widths: Of the smoothing.
        smoothing: The widths over the sizes, at most.
        shrinkage: The factor by which that last fell.
        likely: The face that each kink seems to approach.
        face_duals: The duals of an active-set step.
        active: Its faces.
        attempts: The active-set steps that may still fail to lower the error.
        has_landed: Whether one led to the trial point.
        threshold: They are next tried below this gap. Zero means never.
    """

    duals: list[Array]
    has_duals: Array
    sizes: list[Array]
    widths: list[Array]
    smoothing: Array
    shrinkage: Array
    likely: list[Array]
    face_duals: list[Array]
    active: list[Array]
    attempts: Array
    has_landed: Array
    threshold: Array

    @classmethod
    def start(cls, problem: FlatProblem) -> "KinkState":
        """Before the first step, which is an active-set step."""
        duals, active, ones, *_ = Face.blank(problem)
        one, no = jnp.ones_like(problem.tol), jnp.array(False)
        sizes, threshold = [0 * each for each in ones], CROSSOVER_ERROR * one
        first = _LOCAL_SMOOTHING * one if problem.is_local else one
        return cls(
            duals, no, sizes, ones, first, one, active, duals, active, count(1), no, threshold
        )

    def guess(self, problem: FlatProblem, x: Array, path: Path) -> "KinkState":
        """At the start, take the faces on which x sits. If it seems a solution, persist on them."""

        def guessed() -> tuple[list[Array], list[Array], Array]:
            kinks = Kinks(problem)
            duals, active = nearest_faces(kinks, x)
            slacks = [f.cone.slack(each) for f, each in zip(kinks.families, duals, strict=True)]
            is_on_kink = jnp.any(jnp.concatenate(slacks) >= _HALF) & jnp.any(x != 0)
            is_warm = is_on_kink | jnp.any(path.trial.duals != 0)
            return duals, active, jnp.where(is_warm, count(_ATTEMPTS), self.attempts)

        kept = self.face_duals, self.active, self.attempts
        duals, active, attempts = when(path.is_start, guessed, kept)
        return self.replace(face_duals=duals, active=active, attempts=attempts)

    def planes(self, problem: FlatProblem, x: Array, weights: Array, is_interior: Array) -> Planes:
        """Call the oracle."""

        def model(cone: Cone, u: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
            return select(is_interior, cone.smoothed(u, own[0]), (cone.exact(u), own[1]))

        kinks, settings = Kinks(problem), list(zip(self.widths, self.face_duals, strict=True))
        expansion = expand(kinks, x, model, settings, self.sizes)
        slopes = [each.slope for each in expansion.families]
        duals = select(is_interior & self.has_duals, self.duals, slopes)
        return Planes(kinks, expansion, duals, weights)

    def after_face_step(
        self,
        planes: Planes,
        weights: Array,
        pushes: list[Array],
        changes: list[Array],
        has_improved: Array,
    ) -> "KinkState":
        """It moved the arguments by `pushes` and the slopes by `changes`, to these `weights`."""
        duals, masks = [], []
        # The step found each kink's force, which is its slope times its new weight.
        stepped = [
            f.cone.contain(f.slope + each) for f, each in zip(planes.families, changes, strict=True)
        ]
        loads = zip(planes.loads, planes.loads_at(weights, stepped), changes, strict=True)
        changes = [
            per_kink(jnp.where((a > 0) & (b > 0), a / b, 1), each) * each for a, b, each in loads
        ]
        each = zip(
            planes.families,
            self.active,
            pushes,
            _limited(planes, self.active, changes),
            strict=True,
        )
        for family, active, push, change in each:
            cone, dual = family.cone, family.slope + change
            masks.append(cone.next_face(family.lowered + push, family.slope, dual, active))
            duals.append(cone.on_face(dual, masks[-1]))
        attempts = jnp.where(has_improved & self.has_landed, _ATTEMPTS, self.attempts - 1)
        return self.replace(
            face_duals=duals, active=masks, attempts=attempts, has_landed=jnp.array(True)
        )

    def after_interior_step(
        self, planes: Planes, changes: list[Array]
    ) -> tuple["KinkState", Array]:
        """Also return whether the step confirms the faces.

        The duals follow the whole Newton step, however little of it x takes. The margin of one on
        an inactive side falls with the square of the width, and that of an active one stays.
        """
        duals, on_faces, masks, is_telling = [], [], [], self.has_duals & (self.shrinkage < _HALF)
        for family, dual, active, change in zip(
            planes.families, planes.duals, self.likely, changes, strict=True
        ):
            cone, target = family.cone, family.cone.contain(family.slope + change)
            least = self.shrinkage * cone.margins(dual) + ROUNDING * epsilon(dual)
            masks.append(jnp.where(is_telling, cone.margins(target) > least, active))
            duals.append(dual + _DUAL_FRACTION * (target - dual))
            on_faces.append(cone.on_face(target, masks[-1]))
        same = [jnp.all(a == b) for a, b in zip(masks, self.likely, strict=True)]
        after = self.replace(
            duals=duals, has_duals=jnp.array(True), likely=masks, face_duals=on_faces, active=masks
        )
        return after, is_telling & jnp.all(jnp.stack(same))

    def is_narrow_enough(self, planes: Planes, gap: Array, tol: Array, is_idle: Array) -> Array:
        """Whether the widths can stay at this relative gap. Narrower ones show the faces better."""
        if not any(family.cone.is_polyhedral for family in planes.families):
            return gap <= tol
        least = jnp.maximum(_BEYOND_TOLERANCE * tol, epsilon(tol) / _BEYOND_TOLERANCE)
        return (gap <= tol) & ((gap <= least) | is_idle | (self.threshold == 0))

    def narrowed(
        self, planes: Planes, lengths: Array, progress: Array, is_feasible: Array
    ) -> "KinkState":
        """After this share of a Newton step, where a typical move has these lengths.

        A row's kinks widen only at a feasible point. Wider ones tighten the row, so a step that
        left it would lengthen the moves and widen the kinks again, until no point is feasible.
        """
        x = planes.at.point
        smoothing = jnp.maximum(jnp.maximum(1 - progress, _SHRINK) * self.smoothing, epsilon(x))
        sizes = [each.sizes(lengths) + each.inherited for each in planes.families]
        ceilings = [
            jnp.where(is_feasible | family.in_objective | (size == 0), jnp.inf, width)
            for family, size, width in zip(
                planes.kinks.families, self.sizes, self.widths, strict=True
            )
        ]
        # No width is less than its argument's rounding error.
        floors = [ROUNDING * epsilon(x) * each.rates.matvec(jnp.abs(x)) for each in planes.families]
        widths = [
            jnp.maximum(jnp.minimum(smoothing * size, ceiling), floor + tiny(x))
            for size, ceiling, floor in zip(sizes, ceilings, floors, strict=True)
        ]
        shrinkage = smoothing / self.smoothing
        return self.replace(sizes=sizes, widths=widths, smoothing=smoothing, shrinkage=shrinkage)

    def leaving_interior(self, gap: Array, tol: Array, is_narrow: Array) -> "KinkState":
        """Before active-set steps. If they fail, they are tried once more at a far smaller gap."""
        is_last = is_narrow | (self.threshold < CROSSOVER_ERROR)
        threshold = jnp.where(is_last, 0, jnp.minimum(tol, _SHRINK**3 * gap))
        return self.replace(
            attempts=count(_ATTEMPTS), has_landed=jnp.array(False), threshold=threshold
        )

    def after_overflow(self) -> "KinkState":
        """A smoothed function may be infinite where the true one is not."""
        widths = [jnp.maximum(_SHRINK * each, tiny(each)) for each in self.widths]
        return self.replace(widths=widths, smoothing=_SHRINK * self.smoothing)

    @property
    def has_narrowed(self) -> Array:
        """Whether the last step did so by much, which counts as progress."""
        return self.shrinkage < _HALF


def distance_to_kinks(planes: Planes, lengths: Array) -> Array:
    """The multiple of `lengths` that reaches the kinks, in the geometric mean."""
    distances = [divide(f.cone.size(f.argument), f.sizes(lengths)) for f in planes.families]
    distance = jnp.concatenate(distances)
    counted = (distance > 0) & (distance < tiny(distance) ** -0.5)  # the others are masks
    logs = jnp.sum(jnp.log(distance), where=counted)
    return jnp.exp(divide(logs, jnp.sum(counted, dtype=logs.dtype), -jnp.inf))


def _limited(planes: Planes, active: list[Array], changes: list[Array]) -> list[Array]:
    """Held kinks that contradict each other get vast changes, which would release them all.

    The simplex method's ratio test then releases only the first whose slope leaves its set.
    """
    are_held = [a & per_kink(load > 0, a) for a, load in zip(active, planes.loads, strict=True)]
    held = [jnp.where(mask, change, 0) for mask, change in zip(are_held, changes, strict=True)]
    size = jnp.max(jnp.stack([*map(largest, held)]))
    steps = [
        f.cone.longest_step(f.slope, each / size)
        for f, each in zip(planes.families, held, strict=True)
    ]
    past_first = jnp.min(jnp.concatenate(steps)) + epsilon(size) ** 0.5
    share = jnp.where(size > epsilon(size) ** -0.25, past_first / size, 1)
    return [jnp.where(a, share * b, b) for a, b in zip(are_held, changes, strict=True)]
