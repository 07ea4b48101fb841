"""Expressions of ``pymc.dims``, rewritten as plain tensors so that the rest of the package can read them."""

from collections.abc import Collection

from pytensor.graph import ancestors, rewrite_graph
from pytensor.graph.basic import Variable

from pymc_lrm._compat import loaded
from pymc_lrm.symbolic.substitution import substitute


def is_labelled(variable: object) -> bool:
    return isinstance(variable, loaded("pytensor.xtensor.type", "XTensorVariable"))


def drops_labels(variable: Variable) -> bool:
    """Whether it is the plain tensor of a labelled one."""
    node = variable.owner
    return node is not None and type(node.op) in loaded("pytensor.xtensor.basic", "TensorFromXTensor")


class Unlabeller:
    """Removes labels everywhere but on the model's own variables, each of which is seen through one view."""

    def __init__(self, variables: Collection[Variable]) -> None:
        self._variables = variables
        self._plain: dict[Variable, Variable] = {}

    def __call__(self, variable: Variable) -> Variable:
        """The same values as a plain tensor. Anything else is returned as it is."""
        if drops_labels(variable):
            variable = variable.owner.inputs[0]
        if not is_labelled(variable):
            return variable
        if variable not in self._plain:
            is_leaf = variable in self._variables or variable.owner is None
            self._plain[variable] = variable.values if is_leaf else self.definition(variable)
        return self._plain[variable]

    def definition(self, variable: Variable) -> Variable:
        """The plain form of the operation behind a variable: for one of the model's own, its prior."""
        if not is_labelled(variable):
            return variable
        from pytensor.xtensor.basic import xtensor_from_tensor

        used = [x for x in ancestors(variable.owner.inputs, self._variables) if x in self._variables]
        stand_ins = {x: self(x).type() for x in used}
        relabelled = {
            x: xtensor_from_tensor(stand_in, x.type.dims) if is_labelled(x) else stand_in
            for x, stand_in in stand_ins.items()
        }
        lowered = rewrite_graph(substitute(variable.values, relabelled), include=("lower_xtensor",))
        return substitute(lowered, {stand_in: self(x) for x, stand_in in stand_ins.items()})
