"""Numba's pipeline for a user's function, whose machine code gives Python's result or none.

Numba's integers wrap, its `math` gives NaN where Python raises, and it reads a variable that was
never set. What shows in the types is refused here, with its line. What depends on the values is
checked as the code runs, which then raises, so that the caller can ask Python instead.
"""

import dis
import operator
import random
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import analysis, ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions
from numba.core.typed_passes import NativeLowering, NopythonTypeInference
from numba.core.untyped_passes import InlineClosureLikes

from dvoc.compiler.arithmetic import POWERS, CheckedLowering, operation_of
from dvoc.compiler.definitions import CannotCompile

_PYTHONS_NUMBERS = types.int64, types.float64, types.complex128
_INTROSPECTION = isinstance, type, hasattr, getattr, hash, id


class Pipeline(CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        manager: Any = DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.add_pass_after(_BeforeTyping, InlineClosureLikes)
        manager.add_pass_after(_AfterTyping, NopythonTypeInference)
        manager.passes = [
            (CheckedLowering if step is NativeLowering else step, description)
            for step, description in manager.passes
        ]
        manager.finalize()
        return [manager]


OPTIONS = {"error_model": "python", "boundscheck": True, "pipeline_class": Pipeline}


def _refusal(place: Any, reason: str) -> CannotCompile:
    return CannotCompile(f"{place.filename}, line {place.line}: {reason}")


def _statements(function: Any) -> Iterator[Any]:
    return (statement for block in function.blocks.values() for statement in block.body)


def _reads(statement: Any) -> set[str]:
    source = statement.value if isinstance(statement, ir.Assign) else statement
    if isinstance(source, ir.Var):
        return {source.name}
    return {x.name for x in source.list_vars()} if isinstance(source, ir.Inst) else set()


@register_pass(mutates_CFG=False, analysis_only=False)
class _BeforeTyping(FunctionPass):  # type: ignore[misc]
    _name = "dvoc_before_typing"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        function = state.func_ir
        if any(x.opname == "PUSH_EXC_INFO" for x in dis.get_instructions(state.func_id.code)):
            raise _refusal(function.loc, "it has a `try` or a `with`")
        read = {name for statement in _statements(function) for name in _reads(statement)}
        for statement in _statements(function):
            if not isinstance(statement, ir.Assign):
                continue
            value = statement.value
            if isinstance(value, ir.Global) and any(value.value is x for x in _INTROSPECTION):
                raise _refusal(value.loc, f"{value.name}() would not see Python's objects")
            if getattr(value, "op", None) == "make_function" and statement.target.name in read:
                raise _refusal(value.loc, "an inner function is passed on")
        for name in _maybe_unset(function):
            _check_is_set(function, name)
        return True


def _maybe_unset(function: Any) -> list[str]:
    blocks = function.blocks
    graph, uses = analysis.compute_cfg_from_blocks(blocks), analysis.compute_use_defs(blocks)
    live = analysis.compute_live_map(graph, blocks, uses.usemap, uses.defmap)
    return sorted(name for name in live[min(blocks)] if not name.startswith("$"))


@numba.njit  # type: ignore[untyped-decorator]
def _require(is_set: bool) -> None:
    if not is_set:
        raise UnboundLocalError


def _check_is_set(function: Any, name: str) -> None:
    """With a second variable, which says whether this one has been set."""
    entry = function.blocks[min(function.blocks)]
    is_set = entry.scope.redefine(f"{name}_is_set", entry.loc)
    for block in function.blocks.values():
        body = [ir.Assign(ir.Const(False, block.loc), is_set, block.loc)] if block is entry else []
        for statement in block.body:
            place = statement.loc
            if name in _reads(statement):
                require, nothing = block.scope.make_temp(place), block.scope.make_temp(place)
                body.append(ir.Assign(ir.Global("require", _require, place), require, place))
                body.append(ir.Assign(ir.Expr.call(require, [is_set], (), place), nothing, place))
            body.append(statement)
            if isinstance(statement, ir.Assign) and statement.target.name == name:
                body.append(ir.Assign(ir.Const(True, place), is_set, place))
        block.body = body
    function._definitions = build_definitions(function.blocks)


@register_pass(mutates_CFG=False, analysis_only=False)
class _AfterTyping(FunctionPass):  # type: ignore[misc]
    _name = "dvoc_after_typing"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        for statement in _statements(state.func_ir):
            for reason in _differences(statement, state):
                raise _refusal(statement.loc, reason)
        return False


def _differences(statement: Any, state: Any) -> Iterator[str]:
    kinds = state.typemap
    if isinstance(statement, ir.SetItem | ir.StaticSetItem):
        if isinstance(target := kinds[statement.target.name], types.List):
            yield from _narrowed([_entry(kinds[statement.value.name])], [target.dtype])
        yield from _odd_index(kinds, getattr(statement, "index_var", None) or statement.index)
    if not isinstance(statement, ir.Assign):
        return
    result, expression = kinds[statement.target.name], statement.value
    if isinstance(entry := _entry(result), types.Number) and entry not in _PYTHONS_NUMBERS:
        yield f"compiled code computes otherwise with {entry}"
    if isinstance(result, types.Set | types.DictType | types.LiteralStrKeyDict):
        yield "compiled sets and dictionaries are not Python's"
    if getattr(expression, "op", None) == "getitem":
        yield from _odd_index(kinds, expression.index)
    function, operands = operation_of(expression, kinds)
    if function is None:
        return
    given = [types.unliteral(kinds[x.name]) for x in operands]
    has_keywords = expression.op == "call" and expression.kws
    if (signature := state.calltypes.get(expression)) and not has_keywords:
        yield from _narrowed(given, signature.args)
    if isinstance(getattr(function, "__self__", None), random.Random | np.random.RandomState):
        yield "compiled code has random numbers of its own"
    if function is round and len(given) > 1:
        yield "compiled code rounds to decimals otherwise"
    if function in POWERS and isinstance(entry, types.Integer):
        if isinstance(result, types.Array):
            yield "an array of integers is raised to a power"
        if _is_negated(operands[1], state.func_ir):
            yield "an integer has a negative power; make it a float, as in 2.0**-n"
    if given and all(kind == types.boolean for kind in given):
        # Python's truth values are integers, and NumPy's are not. Here the two have one type.
        has_numpy = any(x is np for x in state.func_id.func.__globals__.values())
        is_minus = function in (operator.sub, operator.neg)
        if function in (operator.add, operator.invert) or (is_minus and has_numpy):
            yield "truth values are taken as numbers; put int() around them"


def _entry(kind: Any) -> Any:
    """The type of an array's or a list's entries, or else this one."""
    is_container = isinstance(kind, types.Array | types.List | types.UniTuple)
    return types.unliteral(kind.dtype if is_container else kind)


def _narrowed(given: list[Any], taken: Any) -> Iterator[str]:
    order = types.Boolean, types.Integer, types.Float, types.Complex
    for before, after in zip(given, taken, strict=False):
        ranks = [k for x in (before, after) for k, kind in enumerate(order) if isinstance(x, kind)]
        if len(ranks) == 2 and ranks[0] > ranks[1]:
            yield f"compiled code would cut a {before} down to {types.unliteral(after)}"


def _odd_index(kinds: Any, index: Any) -> Iterator[str]:
    kind = kinds[index.name] if isinstance(index, ir.Var) else None
    for part in kind if isinstance(kind, types.BaseTuple) else [kind]:
        if isinstance(part, types.Array | types.List | types.Float):
            yield "an index is neither an integer nor a slice"


def _is_negated(variable: Any, function: Any) -> bool:
    for source in function._definitions.get(variable.name, ()):
        if isinstance(source, ir.Const) and source.value < 0:
            return True
        if getattr(source, "op", None) == "unary" and source.fn is operator.neg:
            return True
    return False
