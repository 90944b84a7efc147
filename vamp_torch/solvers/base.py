"""The loop, the stopping rule and the guard against divergence that all solvers share."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch
from torch import Tensor, nn

from vamp_torch.batch import energy, inner, per_item
from vamp_torch.devices import on_device
from vamp_torch.errors import DivergenceWarning, require
from vamp_torch.flags import listed
from vamp_torch.operators import Operator
from vamp_torch.operators.cartesian import CartesianOperator
from vamp_torch.solvers.problem import Level, Problem

# An image has run away when its root mean square is this many times the scale.
_RUNAWAY = 3.0
# Loose enough for the approximate adjoint of a NUFFT or a projector.
_ADJOINT_TOLERANCE = 0.05


@dataclass(frozen=True, kw_only=True)
class State:
    """A solver's variables after some iterations. A solver may subclass this frozen dataclass to add its own.

    Every tensor has the batch as its first axis.

    Attributes:
        image: The estimate, as (batch, H, W), in the units of the data.
        iteration: The number of iterations so far. The loop sets it.
        diverged: Booleans of (batch,), true where the solver has failed. The loop sets them.
    """

    image: Tensor
    iteration: int = 0
    diverged: Tensor | None = None  # set by the loop, per item

    def where(self, chosen: Tensor, other: Self) -> Self:
        """This state for the chosen items, and `other` for the rest."""
        merged: dict[str, Any] = {}
        for field in fields(self):
            mine, theirs = getattr(self, field.name), getattr(other, field.name)
            if isinstance(mine, Tensor) and isinstance(theirs, Tensor) and mine is not theirs:
                merged[field.name] = torch.where(per_item(chosen, mine), mine, theirs)
        return replace(self, **merged)


StateT = TypeVar("StateT", bound=State)


class Solver(nn.Module, Generic[StateT]):
    """The base of solvers. A subclass defines `start` and `step`, and this class runs the loop.

    An item is one entry of the batch: an image, or a series. Each item stops and fails on its own. One that
    diverges gets its zero-filled image.

    Args:
        iterations: The number of iterations.
        tolerance: An item stops once an iteration changes it by less than this share of its norm.

    Attributes:
        fills_gaps: Whether the solver predicts the samples that were not measured. If not, `reconstruct`
            estimates no sensitivity maps for it.
        joins_frames: Whether `reconstruct` gives it the frames of a slice as one item.
        takes_padding: Whether its result stays the same where zeros pad an item's coils and sets of maps.
            `reconstruct` then gives it unlike slices as one batch.

    Raises:
        InputError: If an option is out of range.

    Example:
        >>> import torch
        >>> from vamp_torch.operators import SingleCoil, line_mask
        >>> from vamp_torch.solvers import Solver, State
        >>> class Landweber(Solver):
        ...     def start(self, problem):
        ...         return State(image=torch.zeros_like(problem.backprojection))
        ...
        ...     def step(self, problem, state):
        ...         gradient = problem.operator.normal(state.image) - problem.backprojection
        ...         return State(image=state.image - gradient)
        >>> operator = SingleCoil(line_mask(32, 2))
        >>> kspace = operator(torch.rand(1, 32, 32) + 0j)
        >>> torch.allclose(operator(Landweber(iterations=3)(kspace, operator)), kspace, atol=1e-4)
        True
    """

    fills_gaps: ClassVar[bool] = True  # whether it predicts the samples that were not taken
    joins_frames: ClassVar[bool] = False  # whether `recon` gives it a series as one item
    takes_padding: ClassVar[bool] = False

    def __init__(self, *, iterations: int, tolerance: float = 0) -> None:
        super().__init__()
        require(iterations >= 1, "iterations", iterations, "1 or more")
        require(tolerance >= 0, "tolerance", tolerance, "0 or more")
        self.iterations, self.tolerance = iterations, tolerance

    def start(self, problem: Problem) -> StateT:
        """The state before the first iteration."""
        raise NotImplementedError

    def step(self, problem: Problem, state: StateT) -> StateT:
        """The next state. `state.iteration` counts the steps before this one; the loop advances it."""
        raise NotImplementedError

    def may_stop(self, state: StateT) -> bool:
        """Whether a small change at this point means convergence."""
        return True

    def forward(
        self, kspace: Tensor, operator: Operator, *, noise_variance: Level = None, scale: Level = None
    ) -> Tensor:
        """Solve `y = A x + w` for a batch, with gradients.

        Args:
            kspace: The measurements `y`, in the shape that `operator` returns. The MRI operators also take
                fastMRI's real pairs.
            operator: The forward model `A`. It is copied to the device of `kspace` if it is elsewhere.
            noise_variance: The variance of one complex sample, or twice that of a real one. Give one value,
                or one for each item. The default is an estimate, which needs a built-in MRI operator.
            scale: The image value that the denoiser sees as 1, as one value or one for each item. By default
                the zero-filled image peaks at 0.6 times the scale.

        Returns:
            The images, as (batch, H, W) or in the operator's own shape, in the units of the data.

        Raises:
            InputError: If the shapes do not fit, or the noise variance is needed and cannot be estimated.

        Warns:
            DivergenceWarning: If an item diverged, and is left zero-filled, or if the `adjoint` of your own
                operator does not match its `forward`.
        """
        last = self.run(self.prepare(kspace, operator, noise_variance=noise_variance, scale=scale))
        if torch.compiler.is_compiling() or last.diverged is None:  # a graph cannot warn
            return last.image
        _check_operator(operator, operator.as_samples(kspace))
        if items := last.diverged.nonzero().flatten().tolist():
            warnings.warn(_divergence_message(type(self).__name__, items), DivergenceWarning, 2)
        return last.image

    def prepare(
        self,
        kspace: Tensor,
        operator: Operator,
        *,
        noise_variance: Level = None,
        scale: Level = None,
        probabilities: Tensor | None = None,
    ) -> Problem:
        """Compute all that comes before the first iteration: the noise level, scale, spectrum and probes.

        The arguments are those of `Problem`. Give the result to `run` or `iterate_on`.
        """
        problem = Problem(
            kspace, operator, noise_variance=noise_variance, scale=scale, probabilities=probabilities
        )
        self._precompute(problem)
        return problem

    def _precompute(self, problem: Problem) -> None:
        """Asks for what the steps will use of the things that a problem makes on first use."""

    def run(self, problem: Problem) -> StateT:
        """Return the last state. It compiles as one graph and so cannot warn: check its `diverged`."""
        return _last(self.iterate_on(problem))

    def iterate(
        self,
        kspace: Tensor,
        operator: Operator,
        *,
        noise_variance: Level = None,
        scale: Level = None,
        probabilities: Tensor | None = None,
    ) -> Iterator[StateT]:
        """Yield the state after each iteration. The arguments are those of `Problem`."""
        levels = {"noise_variance": noise_variance, "scale": scale}
        return self.iterate_on(self.prepare(kspace, operator, **levels, probabilities=probabilities))

    def iterate_on(self, problem: Problem, state: StateT | None = None) -> Iterator[StateT]:
        """Yield the state after each iteration, from the start or from a `state` of an earlier call."""
        state = self.start(problem) if state is None else state
        empty = energy(problem.y) == 0
        diverged = torch.zeros_like(empty) if state.diverged is None else state.diverged
        running, settled = ~(empty | diverged), torch.zeros_like(empty)
        for iteration in range(state.iteration + 1, self.iterations + 1):
            proposal = replace(self.step(problem, state), iteration=iteration)
            diverged = diverged | (running & self.has_diverged(problem, proposal))
            running = running & ~diverged
            previous, state = state, proposal.where(running, state)
            is_last = iteration == self.iterations
            if self.tolerance and self.may_stop(state) and not is_last:
                moved = energy(state.image - previous.image) > self.tolerance**2 * energy(state.image)
                running, settled = running & moved, settled | (running & ~moved)
                # The loop's one transfer to the host. A graph goes on, with its items held as they are.
                is_last = not torch.compiler.is_compiling() and not running.any()
            if self.tolerance and is_last:  # items that stopped early are still owed the end of a solve
                state = self._finish(problem, state).where(settled, state)
                ended = replace(state, iteration=self.iterations)
                diverged = diverged | (settled & self.has_diverged(problem, ended))
            image = torch.where(per_item(diverged | empty, state.image), problem.zero_filled, state.image)
            state = replace(state, image=image, diverged=diverged)
            yield state
            if is_last:
                return

    def _finish(self, problem: Problem, state: StateT) -> StateT:
        """What the last step does beyond the others."""
        return state

    def has_diverged(self, problem: Problem, state: StateT) -> Tensor:
        """Booleans of (batch,): true for an image that has blown up, or that ends far from the data."""
        image = state.image.detach()
        sane = energy(image) <= problem.pixels * (_RUNAWAY * problem.scale).square()  # false for NaN
        if state.iteration == self.iterations:
            # A bounded oscillation shows only at the end, as an image that explains little of the data.
            # This is |y|^2 - |y - A x|^2, by the normal operator, which is quicker than A.
            explained = inner(image, 2 * problem.backprojection - problem.operator.normal(image))
            sane = sane & (explained + problem.samples / problem.gamma_w >= 0.5 * energy(problem.y))
        return ~sane


def _last(states: Iterator[StateT]) -> StateT:
    for state in states:  # the compiler cannot trace a deque of one
        last = state
    return last


def _check_operator(operator: Operator, kspace: Tensor) -> None:
    """The checks that read values, which a compiled solve goes without."""
    parts = [part for part in operator.modules() if isinstance(part, Operator)]
    for part in parts:
        if isinstance(part, CartesianOperator):
            part.check_orientation(kspace)
    if own := [type(part).__name__ for part in parts if not type(part).__module__.startswith("vamp_torch.")]:
        _check_adjoint(on_device(operator, kspace.device), kspace, " or ".join(own))


@torch.no_grad()
def _check_adjoint(operator: Operator, kspace: Tensor, name: str) -> None:
    """The dot-product test `<A x, y> = <x, A^H y>`, at `x = A^H y`."""
    y = torch.where(operator.measured(kspace), kspace, 0).to(torch.promote_types(kspace.dtype, torch.float32))
    x = operator.adjoint(y)
    predicted = operator(x)
    common = torch.promote_types(predicted.dtype, y.dtype)
    mismatch = inner(predicted.to(common), y.to(common)) - energy(x)
    if (mismatch.abs() > _ADJOINT_TOLERANCE * energy(x)).any():
        message = (
            f"The `adjoint` of {name} does not match its `forward`, so the image may be "
            "wrong. Check for a missing conjugate, mask or FFT normalisation."
        )
        warnings.warn(message, DivergenceWarning, 4)


def _divergence_message(solver: str, items: list[int]) -> str:
    remedy = "Check the operator and the noise level" if solver == "DDVAMPPlusPlus" else "Use DDVAMPPlusPlus"
    return f"{solver} diverged on items {listed(items)}, which are left zero-filled. {remedy}."
