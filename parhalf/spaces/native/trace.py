"""Kernels, written out as LLVM code by running Python on symbols.

A Python loop, branch or function is resolved as it runs. Those of `Code` stay in the kernel.
"""

from __future__ import annotations

import contextlib
import typing
from collections.abc import Callable, Iterator
from typing import Annotated, Any

from llvmlite import ir

from parhalf.spaces.native.cache import ENTRY, WIDTH

_INTEGER, _DOUBLE, _INDEX = ir.IntType(64), ir.DoubleType(), ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)


def _arithmetic(name: str, reflected: bool = False) -> Callable[[Symbol, Number], Symbol]:
    def apply(self: Symbol, other: Number) -> Symbol:
        if self.value.type.is_pointer:
            assert name == "add"
            return self.new(self.builder.gep(self.value, [self.operand(other)]))
        a, b = self.alike(other, self) if reflected else self.alike(self, other)
        if isinstance(a.type, ir.IntType):
            return self.new(getattr(self.builder, name)(a, b))
        # Fused multiply-adds, but no reordering: every mode rounds alike on any mesh.
        return self.new(getattr(self.builder, f"f{name}")(a, b, flags=("contract",)))

    return apply


def _comparison(sign: str) -> Callable[[Symbol, Number], Symbol]:
    def compare(self: Symbol, other: Number) -> Symbol:
        a, b = self.alike(self, other)
        method = self.builder.icmp_signed if a.type == _INTEGER else self.builder.fcmp_unordered
        return self.new(method(sign, a, b))

    return compare


class Symbol:
    """A truth value, an integer, a double, a vector of doubles or a pointer.

    In arithmetic an integer rises to a double, and a double to a vector with it in every lane.
    """

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    __add__, __radd__ = _arithmetic("add"), _arithmetic("add", reflected=True)
    __sub__, __rsub__ = _arithmetic("sub"), _arithmetic("sub", reflected=True)
    __mul__, __rmul__ = _arithmetic("mul"), _arithmetic("mul", reflected=True)
    __truediv__, __rshift__ = _arithmetic("div"), _arithmetic("ashr")
    __and__, __or__ = _arithmetic("and_"), _arithmetic("or_")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    equals, differs = _comparison("=="), _comparison("!=")

    def __bool__(self) -> bool:
        raise TypeError("a symbol has no value until its kernel runs")

    def __getitem__(self, index: Index) -> Symbol:
        return self.new(self.builder.load((self + index).value))

    def __setitem__(self, index: Index, item: Number) -> None:
        self.builder.store(self.operand(item, self.value.type.pointee), (self + index).value)

    def choose(self, chosen: Number, otherwise: Number) -> Symbol:
        return self.new(self.builder.select(self.value, *self.alike(chosen, otherwise)))

    def at_least(self, other: Number) -> Symbol:
        return (self < other).choose(other, self)

    def at_most(self, other: Number) -> Symbol:
        return (self > other).choose(other, self)

    def bits(self) -> Symbol:
        return self.new(self.builder.bitcast(self.value, _INTEGER))

    def load(self) -> Symbol:
        """The vector that it points to."""
        return self.new(self.builder.load(self._as_vector(), align=8))

    def store(self, vector: Number) -> None:
        self.builder.store(self.operand(vector, _VECTOR), self._as_vector(), align=8)

    def gather(self, offsets: list[Symbol]) -> Symbol:
        vector = _VECTOR(None)
        for lane, offset in enumerate(offsets):
            vector = self.builder.insert_element(vector, self[offset].value, _INDEX(lane))
        return self.new(vector)

    def scatter(self, offsets: list[Symbol], vector: Symbol) -> None:
        for lane, offset in enumerate(offsets):
            self[offset] = self.new(self.builder.extract_element(vector.value, _INDEX(lane)))

    def prefetch(self) -> None:
        """Ask for what it points to, into the second cache. Any address will do."""
        kind = ir.FunctionType(ir.VoidType(), [self.value.type, *[_INDEX] * 3])
        function = self.builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        self.builder.call(function, [self.value, *map(_INDEX, (0, 2, 1))])

    def call(self, *arguments: Symbol) -> None:
        """Another kernel, whose address this is."""
        kind = ir.FunctionType(ir.VoidType(), [argument.value.type for argument in arguments])
        function = self.builder.inttoptr(self.value, kind.as_pointer())
        self.builder.call(function, [argument.value for argument in arguments])

    def new(self, value: Any) -> Symbol:
        return Symbol(self.builder, value)

    def operand(self, number: Number, kind: Any = None) -> Any:
        """LLVM's value for it, raised to that kind."""
        constant = _INTEGER if isinstance(number, int) else _DOUBLE
        value = number.value if isinstance(number, Symbol) else constant(number)
        if value.type == _INTEGER and kind in (_DOUBLE, _VECTOR):
            value = self.builder.sitofp(value, _DOUBLE)
        if value.type == _DOUBLE and kind == _VECTOR:
            value = self.builder.insert_element(_VECTOR(None), value, _INDEX(0))
            value = self.builder.shuffle_vector(value, value, ir.VectorType(_INDEX, WIDTH)(None))
        return value

    def alike(self, *numbers: Number) -> list[Any]:
        kinds = [self.operand(number).type for number in numbers]
        kind = next((kind for kind in (_VECTOR, _DOUBLE) if kind in kinds), None)
        return [self.operand(number, kind) for number in numbers]

    def _as_vector(self) -> Any:
        return self.builder.bitcast(self.value, _VECTOR.as_pointer())


Index = Symbol | int
Number = Symbol | float
Integer = Annotated[Symbol, _INTEGER]
Double = Annotated[Symbol, _DOUBLE]
Vector = Annotated[Symbol, _VECTOR]
Integers = Annotated[Symbol, _INTEGER.as_pointer()]
Doubles = Annotated[Symbol, _DOUBLE.as_pointer()]


class Code:
    """The control flow and the variables of a kernel. Python runs each body once."""

    def __init__(self, function: Any) -> None:
        self._builder = ir.IRBuilder(function.append_basic_block())
        self.arguments = [Symbol(self._builder, argument) for argument in function.args]

    def array(self, kind: Any, size: int = 1) -> Symbol:
        """On the stack. It ends up in registers if all of its indices are constants."""
        with self._builder.goto_entry_block():
            return Symbol(self._builder, self._builder.alloca(kind.__metadata__[0], size))

    def variable(self, kind: Any, initial: Number) -> Symbol:
        """An array of one item. Only an item can change from one turn of a loop to the next."""
        variable = self.array(kind)
        variable[0] = initial
        return variable

    def lanes(self) -> Symbol:
        """The vector 0, 1, 2, ..."""
        return Symbol(self._builder, _VECTOR([float(lane) for lane in range(WIDTH)]))

    def range(self, start: Index, stop: Index, step: Index = 1) -> Iterator[Symbol]:
        """The step is positive."""
        index = self.variable(Integer, start)
        with self.as_long_as(lambda: index[0] < stop):
            yield index[0]
            index[0] += step

    @contextlib.contextmanager
    def as_long_as(self, *conditions: Callable[[], Symbol]) -> Iterator[None]:
        """A loop. A condition is evaluated only if those before it hold."""
        builder = self._builder
        head, after = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(head)
        builder.position_at_end(head)
        for condition in conditions:
            builder.cbranch(condition().value, onward := builder.append_basic_block(), after)
            builder.position_at_end(onward)
        yield
        builder.branch(head)
        builder.position_at_end(after)

    @contextlib.contextmanager
    def when(self, condition: Symbol) -> Iterator[None]:
        with self._builder.if_then(condition.value):
            yield

    def cases(self, condition: Symbol) -> Iterator[bool]:
        """A branch for each value of the condition, in which Python knows that value."""
        with self._builder.if_else(condition.value) as branches:
            for holds, branch in zip((True, False), branches, strict=True):
                with branch:
                    yield holds

    def finish(self) -> str:
        self._builder.ret_void()
        return str(self._builder.module)


def trace(kernel: Callable[..., None], *variant: int) -> str:
    """Of kernel(code, *variant, *arguments). The arguments' annotations give their kinds."""
    hints = typing.get_type_hints(kernel, include_extras=True).values()
    kinds = [hint.__metadata__[0] for hint in hints if typing.get_origin(hint) is Annotated]
    function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), kinds), ENTRY)
    function.attributes.alignstack = 64  # Or spilled vectors would straddle cache lines.
    function.attributes.add("nounwind")  # llvmlite writes the alignment only beside such a name.
    code = Code(function)
    kernel(code, *variant, *code.arguments)
    return code.finish()
