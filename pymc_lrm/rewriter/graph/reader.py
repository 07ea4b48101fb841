"""The values of a model's expressions, by the Python implementations of their Ops.

Compiling even the smallest graph would take longer than a whole closed-form fit.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.transforms import LogOddsTransform, LogTransform
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import ancestors
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import vectorize_graph
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.op import RandomVariable

from pymc_lrm._common import Array, listing
from pymc_lrm._compat import IfElse, loaded
from pymc_lrm.rewriter.graph.dependencies import INTERVAL_TRANSFORMS, LABELLED_TRANSFORMS, Dependencies
from pymc_lrm.rewriter.graph.labelled import drops_labels, is_labelled
from pymc_lrm.rewriter.graph.substitution import substitute

_SELF_LINKING = (Blockwise, IfElse, Scan)  # these make a thunk of their own in place of ``perform``
_UNVECTORISABLE = (NotImplementedError, ValueError, TypeError, IndexError)


def is_packaged(op: Op) -> bool:
    """Whether an Op's outputs are those of its inner graph. A root finder's or a scan's are not."""
    if not isinstance(op, OpFromGraph) or isinstance(op, SymbolicRandomVariable):
        return False
    return type(op).perform is OpFromGraph.perform


class ModelReader(Dependencies):
    """``pm.Data`` counts as its present value."""

    def __init__(self, model: pm.Model) -> None:
        super().__init__(model)
        self._constants: dict[Variable, Any] = {}
        self._shapes: dict[Variable, tuple[int, ...]] = {}

    def constant(self, variable: Variable) -> Any:
        """The value of an expression that has no sources."""
        return self._value(variable, self._constants)

    def shape(self, variable: Variable) -> tuple[int, ...]:
        if None not in variable.type.shape:
            return variable.type.shape
        if variable not in self._shapes:
            self._shapes[variable] = self._find_shape(variable)
        return self._shapes[variable]

    def _find_shape(self, variable: Variable) -> tuple[int, ...]:
        is_random = variable in self.free or isinstance(variable.owner and variable.owner.op, RandomVariable)
        tensor = self.plain.definition(variable) if is_random else variable
        if not is_random:
            stand_ins = {v: np.ones(self.shape(v), v.dtype) for v in self.sources(variable)}
            try:
                with np.errstate(all="ignore"):
                    return np.shape(self._value(variable, stand_ins))
            except (np.linalg.LinAlgError, NotImplementedError):  # left to PyTensor's shape inference
                tensor = self.plain(variable)
        elif type(tensor.owner.op) is pm.MvNormal.rv_type or _is_scalar_draw(tensor.owner.op):
            return self._shape_of_draw(tensor.owner)
        return tuple(map(int, tensor.shape.eval(mode=pytensor.compile.Mode("py", "fast_run"))))

    def _shape_of_draw(self, node: Apply) -> tuple[int, ...]:
        op = node.op
        shapes = [self.shape(parameter) for parameter in op.dist_params(node)]
        batches = [shape[: len(shape) - core] for shape, core in zip(shapes, op.ndims_params, strict=True)]
        size = self.constant(op.size_param(node))
        batch = np.broadcast_shapes(*batches) if size is None else tuple(map(int, size))
        return batch + (shapes[0][-1:] if op.ndim_supp else ())

    def bounds(self, variable: Variable) -> tuple[Any, Any] | None:
        """The bounds of a free variable's transform. None for any other kind, and NaN for a random bound."""
        transform = self.model.rvs_to_transforms[variable]
        if transform is None:
            return -np.inf, np.inf
        if type(transform) in (LogTransform, *loaded(LABELLED_TRANSFORMS, "LogTransform")):
            return 0.0, np.inf
        if type(transform) in (LogOddsTransform, *loaded(LABELLED_TRANSFORMS, "LogOddsTransform")):
            return 0.0, 1.0
        if type(transform) not in INTERVAL_TRANSFORMS:
            return None
        lower, upper = transform.args_fn(*variable.owner.inputs)
        return self._bound(lower, -np.inf), self._bound(upper, np.inf)

    def _bound(self, bound: Any, default: float) -> Any:
        if not isinstance(bound, Variable):
            return default if bound is None else bound
        return np.nan if self.sources(bound) else np.asarray(self.constant(bound), dtype=float)

    def spans(self, variable: Variable, lower: Any, upper: Any) -> bool:
        """Whether a free variable's transform lets it take every value between these."""
        bounds = self.bounds(variable)
        return bounds is not None and bool(np.all((bounds[0] <= lower) & (bounds[1] >= upper)))

    def is_positive(self, variable: Variable) -> bool:
        """Whether it is a free variable whose transform keeps it so."""
        bounds = self.bounds(variable) if variable in self.free else None
        return bounds is not None and bool(np.all(bounds[0] >= 0))

    def over_draws(
        self, outputs: Sequence[Variable], draws: Mapping[Variable, Array], size: int
    ) -> list[Array]:
        """The outputs at each of ``size`` draws of the free variables."""
        if absent := self.all_sources(outputs) - set(draws):
            raise ValueError(f"The draws lack {listing(sorted(map(str, absent)))}, which the model needs.")
        outputs = [self.plain(output) for output in outputs]
        if all(map(self.has_fixed_shape, ancestors(outputs, self.free))):
            try:
                return self._all_at_once(outputs, draws, size)
            except _UNVECTORISABLE:  # a real fault recurs draw by draw
                pass
        return self._draw_by_draw(outputs, draws, size)

    def _without_draws(self, outputs: Sequence[Variable]) -> dict[Variable, Array]:
        """Values for the observed variables in the outputs, and for those that matter only by shape."""
        random = self.free.union(self.observed)
        fixed = random.intersection(ancestors(outputs, random)) - self.all_sources(outputs)
        return {v: np.ones(self.shape(v), v.dtype) if v in self.free else self.constant(v) for v in fixed}

    def without_draws(self, expression: Variable) -> Variable:
        """With constants for the random variables, where none matters but by its data or its shape."""
        return substitute(
            expression, {v: v.type.make_constant(x) for v, x in self._without_draws([expression]).items()}
        )

    def _all_at_once(
        self, outputs: list[Variable], draws: Mapping[Variable, Array], size: int
    ) -> list[Array]:
        stand_ins = {}
        values = {}
        for variable, value in self._without_draws(outputs).items():
            stand_ins[variable] = variable.type()
            values[stand_ins[variable]] = value
        for variable in self.all_sources(outputs):
            tensor = self.plain(variable)
            stand_ins[tensor] = tensor.type.clone(shape=(None, *tensor.type.shape))()
            values[stand_ins[tensor]] = np.asarray(draws[variable], variable.dtype)
        results = []
        for output, vectorised in zip(outputs, vectorize_graph(outputs, stand_ins), strict=True):
            value = np.asarray(self._value(vectorised, values))
            core = value.shape[value.ndim - output.ndim :]
            results.append(np.array(np.broadcast_to(value, (size, *core))))
        return results

    def _draw_by_draw(
        self, outputs: list[Variable], draws: Mapping[Variable, Array], size: int
    ) -> list[Array]:
        """For branches, masks and all else that cannot run on many draws at once."""
        fixed = self._without_draws(outputs)
        sources = self.ordered(self.all_sources(outputs))
        stand_ins = {variable: variable.type() for variable in (*fixed, *sources)}
        function = pm.pytensorf.compile(
            list(stand_ins.values()),
            [substitute(output, stand_ins) for output in outputs],
            mode="FAST_COMPILE",
            on_unused_input="ignore",
            allow_input_downcast=True,
            random_seed=0,
        )
        rows = [function(*fixed.values(), *(draws[v][k] for v in sources)) for k in range(size)]
        columns = list(zip(*rows, strict=True))
        for output, column in zip(outputs, columns, strict=True):
            if len(set(map(np.shape, column))) > 1:
                raise ValueError(f"The shape of {output} changes from draw to draw, so it cannot be stored.")
        return [np.array(column) for column in columns]

    def _value(self, variable: Variable, values: dict[Variable, Any]) -> Any:
        if variable in values:
            return values[variable]
        if variable in self.observed:
            return self._value(self.observed[variable], values)
        if variable.owner is None:
            return _stored_value(variable)
        if variable in self.free:
            raise ValueError(f"The value of {variable} is needed where it must be a constant.")
        node = variable.owner
        if (is_labelled(variable) or drops_labels(variable)) and self.plain(variable) is not variable:
            return self._value(self.plain(variable), values)
        if self.reads_fixed_shape(variable) and self.sources(node.inputs[0]) - values.keys():
            inputs = [np.broadcast_to(0, self.shape(node.inputs[0]))]
        else:
            inputs = [self._value(operand, values) for operand in node.inputs]
        values.update(zip(node.outputs, self.perform(node, inputs), strict=True))
        return values[variable]

    def perform(self, node: Apply, inputs: list[Any]) -> list[Any]:
        """One operation."""
        op = node.op
        if is_packaged(op):
            inner = dict(zip(op.inner_inputs, inputs, strict=True))
            return [self._value(output, inner) for output in op.inner_outputs]
        if isinstance(op, Blockwise) and type(op.core_op) is ViewOp:  # which names a Deterministic
            return inputs
        if isinstance(op, Blockwise) and not op.batch_ndim(node):
            return self.perform(op.core_op.make_node(*(operand.type() for operand in node.inputs)), inputs)
        if isinstance(op, _SELF_LINKING):
            return _by_thunk(node, inputs)
        outputs: list[list[Any]] = [[None] for _ in node.outputs]
        op.prepare_node(node, None, None, "py")  # without it, the reciprocal of an integer is an integer
        op.perform(node, inputs, outputs)
        return [cell[0] for cell in outputs]


def _is_scalar_draw(op: Op) -> bool:
    return isinstance(op, RandomVariable) and not op.ndim_supp


def _stored_value(variable: Variable) -> Any:
    if isinstance(variable, Constant):
        return variable.data
    if not isinstance(variable, SharedVariable):
        raise ValueError(f"The model depends on {variable}, which has no value.")
    value = variable.get_value(borrow=True)
    if isinstance(value, np.random.Generator):
        raise ValueError("The model holds a random quantity that is not one of its variables.")
    return value


def _by_thunk(node: Apply, inputs: list[Any]) -> list[Any]:
    copy = node.clone_with_new_inputs([operand.type() for operand in node.inputs])
    cells = {variable: [value] for variable, value in zip(copy.inputs, inputs, strict=True)}
    cells |= {variable: [None] for variable in copy.outputs}
    with pytensor.config.change_flags(cxx=""), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        node.op.make_thunk(copy, cells, {variable: [True] for variable in cells}, [], impl="py")()
    return [cells[variable][0] for variable in copy.outputs]
