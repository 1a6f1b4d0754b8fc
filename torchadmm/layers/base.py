"""What both layers do with a signal."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.fx import Proxy
from torch.utils.hooks import RemovableHandle

from ..admm.unrolled import UnrolledSteps, takes_whole
from ..core.devices import has_values, is_traced, is_transformed
from ..core.precision import full_precision
from ..core.saved_tensors import is_checkpointed, is_in_backward, outside_selective_checkpoint
from ..gradients.function import differentiable_solve
from ..gradients.operator import opaque_solve
from ..gradients.solved import Solved, one_dictionary_at_a_time
from ..model.coding_problem import CodingProblem
from ..model.hooks import end_solve, solving
from ..model.likelihoods import PoissonLoss
from ..model.prepared import Prepared
from ..model.result import Result
from ..model.solvers import ADMM, OMP, Mode, Unrolled
from ..model.state import State
from ..model.terms import LASSO
from ..progress import IterationHook
from ..solve.lmbda_for import lmbda_for
from ..solve.lmbda_max import lmbda_max
from .atoms import atom_lengths
from .density_call import DensityCall
from .problem_builder import ProblemBuilder
from .solution import Solution


class CodingLayer(ProblemBuilder):
    """A layer that solves `min loss(reconstruct(x) − signal) + regularizer(x, λ) + (l2/2)‖x‖²`."""

    _was_watched = False
    """In the last checkpointed call. Its recomputation must go the same way, though the hooks be gone."""

    def _call_impl(self, *arguments: Any, **options: Any) -> Any:
        """Under `torch.fx`, stay one node like `nn.Conv2d`. That node runs the hooks and `forward`."""
        for value in (*arguments, *options.values()):
            if isinstance(value, Proxy):
                tracer: Any = value.tracer
                return tracer.create_proxy("call_module", tracer.path_of_module(self), arguments, options)
        return super()._call_impl(*arguments, **options)

    def forward(
        self,
        signal: Tensor,
        lmbda: float | Tensor | None = None,
        mask: Tensor | None = None,
        weights: Tensor | None = None,
        *,
        dictionary: Tensor | None = None,
        operator: Any = None,
    ) -> Tensor:
        """The codes of `solve`, times `gain` and plus `bias` if the layer has them."""
        is_opaque = is_traced() or is_transformed("Vmap")
        is_watched = self._is_watched()
        if is_checkpointed():
            if not is_in_backward():
                self._was_watched = is_watched
            is_watched = self._was_watched
        if is_watched or operator is not None or not (isinstance(self.solver, Unrolled) or is_opaque):
            solution = self.solve(
                signal, lmbda, mask, weights=weights, dictionary=dictionary, operator=operator
            )
            return self._scaled(solution.codes, signal if operator is None else None, mask, None)
        signal = self._broadcast(signal, dictionary)
        atoms, lengths = (None, None) if self.gain_lengths is None else self._atoms_and_lengths()
        problem = self._problem_for(signal, lmbda, mask, weights, dictionary, atoms)
        call = self._density_call(problem, lmbda, dictionary, self.training)
        codes = self._codes_alone(problem if call is None else call.problem, dictionary)
        if call is not None:
            call.follow(codes)
        return self._scaled(self._shaped(codes, signal), signal, mask, lengths)

    def _density_call(
        self, problem: CodingProblem, lmbda: float | Tensor | None, dictionary: Tensor | None, follows: bool
    ) -> DensityCall | None:
        """What prices a call's codes by the layer's density, unless λ is fixed or given."""
        if not self._has_density:
            return None
        if lmbda is not None:
            self._check_takes_lmbda()
            return None
        return DensityCall(self, problem, dictionary, follows)

    def _codes_alone(self, problem: CodingProblem, dictionary: Tensor | None) -> Tensor:
        """A problem's codes by the layer's solver, with no hooks and no `Solution`."""
        if isinstance(self.solver, Unrolled):
            return self._unrolled_codes(problem, dictionary)
        if is_traced() or is_transformed("Vmap"):
            return self._opaque_result(problem).codes
        return differentiable_solve(problem, self._settings).codes

    def _scaled(
        self, codes: Tensor, signal: Tensor | None, mask: Tensor | None, lengths: Tensor | None
    ) -> Tensor:
        """Apply the layer's gain and bias to the codes."""
        per_atom = (-1,) + (1,) * (self.weight.ndim - 2)
        gain = self.gain
        plain = None
        if gain is not None and self.gain_lengths is not None:
            lengths = atom_lengths(self.weight) if lengths is None else lengths
            gain = gain / self.gain_lengths
            if signal is not None and torch.is_grad_enabled() and self._began_with_blank_atoms():
                # A filter of zeros has no direction to learn, so it starts as the plain product would.
                blank = self.weight * (lengths == 0) * gain.view_as(lengths)
                seen = signal.masked_fill(~mask, 0.0) if mask is not None else signal
                geometry = self._geometry
                seen = seen.nan_to_num(0.0, 0.0, 0.0).to(blank.dtype)
                plain = seen @ blank.T if geometry is None else geometry.analyze(seen, blank)
            gain = gain * lengths.flatten()
        gain, bias = (t if t is None else t.to(codes.dtype).view(per_atom) for t in (gain, self.bias))
        if plain is not None:
            bias = plain.to(codes.dtype) if bias is None else bias + plain.to(codes.dtype)
        if gain is None or bias is None:
            return codes * gain if gain is not None else codes if bias is None else codes + bias
        return torch.addcmul(bias, codes, gain)

    def _began_with_blank_atoms(self) -> bool:
        """Whether a converted layer had filters of zeros. One from the meta device finds out on first use."""
        if (
            self._has_blank_atoms is None
            and not (is_traced() or is_transformed())
            and has_values(self.weight)
        ):
            self._has_blank_atoms = bool((atom_lengths(self.weight) == 0).any())
        return bool(self._has_blank_atoms)

    def solve(
        self,
        signal: Tensor,
        lmbda: float | Tensor | None = None,
        mask: Tensor | None = None,
        init: State | None = None,
        weights: Tensor | None = None,
        *,
        dictionary: Tensor | None = None,
        operator: Any = None,
    ) -> Solution:
        """Code a batch of signals.

        Args:
            lmbda: In place of the layer's own: a number, or a tensor that broadcasts against the codes.
            mask: Boolean, and true where the signal is observed. Other values are ignored, even NaN.
            init: The `state` of an earlier solution, to start from.
            weights: Each value's factor on the loss. They broadcast against the signal, and are not negative.
            dictionary: In place of the layer's own, with its shape. It is used as given, and gets gradients.
                BPDN's may have leading dimensions, which broadcast against the signal's.
            operator: An `Operator` or a DeepInverse physics, A. `signal` then holds measurements, which
                `A(reconstruct(codes))` should match. A mask and weights are for the measurements.
        """
        if torch.compiler.is_dynamo_compiling():
            # Disabled here, not by a decorator, which would import the compiler for every user.
            solve = torch.compiler.disable(CodingLayer.solve)
            return solve(self, signal, lmbda, mask, init, weights, dictionary=dictionary, operator=operator)
        if init is not None and not isinstance(init, State):
            raise TypeError(f"init is a {type(init).__name__}; pass the `state` of an earlier Solution")
        if init is not None and isinstance(self.solver, OMP):
            raise ValueError("init is given, but OMP always starts with no codes; leave it out")
        signal, problem = self._posed(signal, lmbda, mask, weights, dictionary, operator)
        call = self._density_call(problem, lmbda, dictionary, self.training)
        problem = problem if call is None else call.problem
        is_opaque = is_traced() or is_transformed("Vmap")
        solution_with = partial(self._solution, problem, signal, dictionary, init, is_opaque)
        # A checkpoint's recomputation is no call of the user's.
        hooks = list(self._iteration_hooks.values()) if self._is_watched() and not is_in_backward() else []
        with solving(hooks, self) as watchers:
            # Hooks change the operations, so under a checkpoint they get a solve of their own.
            are_apart = bool(watchers) and is_checkpointed()
            solution = solution_with([] if are_apart else watchers)
            if hooks:
                with torch.no_grad(), outside_selective_checkpoint():
                    end_solve(hooks, self, solution_with(watchers) if are_apart else solution)
        if call is not None:
            call.follow(solution._solved.codes)
        if not (is_opaque or isinstance(self.solver, Unrolled)):
            settings = self._settings.with_gradient if solution.codes.requires_grad else self._settings
            solution._solved.result.complain(settings)
        return solution

    def _solution(
        self,
        problem: CodingProblem,
        signal: Tensor,
        dictionary: Tensor | None,
        init: State | None,
        is_opaque: bool,
        hooks: list[IterationHook],
    ) -> Solution:
        """Solve a problem with the layer's solver, and shape the result like the signal."""
        if isinstance(self.solver, Unrolled):
            solved = self._solve_in_steps(problem, dictionary, init, hooks)
        elif is_opaque:
            solved = self._solve_opaquely(problem, init)
        else:
            # A reentrant checkpoint's first pass runs without autograd, but a loss will see its codes.
            is_first_pass = not torch.is_grad_enabled() and is_checkpointed()
            settings = self._settings.with_gradient if is_first_pass else self._settings
            solved = differentiable_solve(problem, settings, init, hooks)
        background = None if solved.background is None else self._shaped(solved.background, signal)
        codes = self._shaped(solved.codes, signal)
        return Solution(codes, background, solved, problem, self._batch_shape(signal))

    def lmbda_max(
        self,
        signal: Tensor,
        mask: Tensor | None = None,
        weights: Tensor | None = None,
        *,
        dictionary: Tensor | None = None,
        operator: Any = None,
    ) -> Tensor:
        """Each sample's smallest λ that gives zero codes, shaped to broadcast against the codes."""
        self._check_uses_lmbda("lmbda_max")
        if isinstance(self.loss, PoissonLoss) and not self.background:
            raise ValueError(
                "there is no largest lmbda under PoissonLoss without a background, "
                "as counts need codes at any lmbda"
            )
        signal, problem = self._posed(signal, None, mask, weights, dictionary, operator, is_kept=False)
        with full_precision(signal.device):
            largest = lmbda_max(problem)
        return largest.reshape(self._batch_shape(signal) + largest.shape[1:])

    @torch.no_grad()
    def lmbda_for(
        self,
        signal: Tensor,
        nonzeros: int,
        mask: Tensor | None = None,
        weights: Tensor | None = None,
        *,
        dictionary: Tensor | None = None,
        operator: Any = None,
    ) -> Tensor:
        """Each sample's λ for so many non-zero codes, shaped like `lmbda_max`. It has no gradient.

        For BPDN's lasso it is the smallest λ, coming down from `lmbda_max`, before the codes first exceed
        that count. Otherwise a few solves find a count between 95% of it and all of it.
        """
        self._check_uses_lmbda("lmbda_for")
        signal, problem = self._posed(signal, 1.0, mask, weights, dictionary, operator)
        solver = self.solver if isinstance(self.solver, ADMM) else None
        converges = solver is not None and (self._settings.mode is Mode.OBJECTIVE or self.exact)
        code = partial(self._codes_alone, dictionary=dictionary)
        with full_precision(signal.device):
            found = lmbda_for(problem, nonzeros, code, solver if converges else None)
        return found.reshape(self._batch_shape(signal) + found.shape[1:])

    def _check_uses_lmbda(self, method: str) -> None:
        if isinstance(self.solver, OMP):
            raise ValueError(
                f"{method} is for a solver that uses lmbda, which OMP does not; pass solver=ADMM()"
            )

    def register_iteration_hook(self, hook: IterationHook) -> RemovableHandle:
        """Call `hook(progress)` after every iteration, until `remove()` is called on the result."""
        if not callable(hook):
            raise TypeError(f"hook is {hook!r}; pass a function of one argument, the progress")
        handle = RemovableHandle(self._iteration_hooks)
        self._iteration_hooks[handle.id] = hook
        return handle

    def _is_watched(self) -> bool:
        """Whether hooks follow this call. They need values, which of all graphs only a compiled one has."""
        if not self._iteration_hooks:
            return False
        if torch.compiler.is_dynamo_compiling():
            return not getattr(torch.compiler, "is_exporting", bool)()
        return not is_traced() and not is_transformed("Vmap")

    def _solve_in_steps(
        self,
        problem: CodingProblem,
        dictionary: Tensor | None,
        init: State | None,
        hooks: list[IterationHook],
    ) -> Solved:
        """Solve by `Unrolled`."""
        if not takes_whole(problem):
            return one_dictionary_at_a_time(
                problem,
                lambda part, rows: self._solve_in_steps(
                    part, dictionary, init and init.fitted_to(problem).select(rows), hooks
                ),
            )
        prepared = Prepared(problem, replace(problem, memo=None))
        state, result = self._steps(problem, dictionary).solve(init and prepared.warm_start(init), hooks)
        return Solved(state.codes.clone(), state.background, prepared, result, state.codes.to(problem.dtype))

    def _solve_opaquely(self, problem: CodingProblem, init: State | None) -> Solved:
        """Solve as one operation, which has no warm start, no state and no background."""
        if init is not None:
            raise ValueError("init cannot pass through vmap or a traced graph; leave it out, or pass a batch")
        if self.background:
            raise ValueError(
                "solution.background cannot pass through vmap or a traced graph; call the layer itself"
            )
        result = self._opaque_result(problem)
        # With no state at hand, only the lasso's objective can do without the codes' own gradient.
        followed = result.codes if self.gradient == "unrolled" or problem.terms is not LASSO else None
        return Solved(
            result.codes,
            None,
            Prepared(problem, problem),
            replace(result, codes=result.codes.detach()),
            followed,
        )

    def _opaque_result(self, problem: CodingProblem) -> Result:
        """Solve as one operation, for a graph or under `vmap`."""
        (descriptions,) = [texts for terms, texts in self._descriptions if terms is problem.terms][:1]
        return opaque_solve(problem, descriptions)

    def _unrolled_codes(self, problem: CodingProblem, dictionary: Tensor | None) -> Tensor:
        if not takes_whole(problem):
            return problem.map_dictionaries(lambda part: self._unrolled_codes(part, dictionary))
        return self._steps(problem, dictionary).codes()

    def _steps(self, problem: CodingProblem, dictionary: Tensor | None) -> UnrolledSteps:
        assert isinstance(self.solver, Unrolled)
        factors = self.learned_steps() if self.solver.learn else None
        return UnrolledSteps(problem, self.solver, factors, self.unit_norm and dictionary is None)
