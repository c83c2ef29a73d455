"""Kernels, written out as LLVM code by running Python on symbols.

A Python loop, branch or function is resolved as it runs. Those of `Code` stay in the kernel.
"""

from __future__ import annotations

import contextlib
import typing
from collections.abc import Callable, Hashable, Iterator, Sequence
from types import SimpleNamespace
from typing import Annotated, Any

from llvmlite import ir

from parhalf.kernels.target import ENTRY, vector_width

WIDTH = vector_width()
_INTEGER, _DOUBLE, _INDEX = ir.IntType(64), ir.DoubleType(), ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)
_SINGLE = ir.FloatType()
_SINGLE_VECTOR = ir.VectorType(_SINGLE, 2 * WIDTH)
_POINTER = ir.PointerType()


def _arithmetic(name: str, reflected: bool = False) -> Callable[[Symbol, Number], Symbol]:
    def apply(self: Symbol, other: Number) -> Symbol:
        if self.item is not None:
            assert name == "add"
            address = self.builder.gep(self.value, [self.operand(other)], source_etype=self.item)
            return Symbol(self.builder, address, self.item)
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
    Single precision exists only in memory and in vectors, which then have twice the lanes.
    LLVM's pointers have no type, so a pointer's symbol has that of the `item` that it points to.
    """

    def __init__(self, builder: Any, value: Any, item: Any = None) -> None:
        self.builder, self.value, self.item = builder, value, item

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
        value = self.builder.load((self + index).value, typ=self.item)
        return self.new(self.builder.fpext(value, _DOUBLE) if self.item == _SINGLE else value)

    def __setitem__(self, index: Index, item: Number) -> None:
        self.builder.store(self.operand(item, self.item), (self + index).value)

    def choose(self, chosen: Number, otherwise: Number) -> Symbol:
        value = self.builder.select(self.value, *self.alike(chosen, otherwise))
        return Symbol(self.builder, value, chosen.item if isinstance(chosen, Symbol) else None)

    def at_least(self, other: Number) -> Symbol:
        return (self < other).choose(other, self)

    def at_most(self, other: Number) -> Symbol:
        return (self > other).choose(other, self)

    def bits(self) -> Symbol:
        return self.new(self.builder.bitcast(self.value, _INTEGER))

    def as_integer(self) -> Symbol:
        return self.new(self.builder.fptosi(self.value, _INTEGER))

    def as_doubles(self) -> Symbol:
        """The pointer whose address this integer is."""
        return Symbol(self.builder, self.builder.inttoptr(self.value, _POINTER), _DOUBLE)

    def as_integers(self) -> Symbol:
        return Symbol(self.builder, self.builder.inttoptr(self.value, _POINTER), _INTEGER)

    def in_precision(self, single: bool) -> Symbol:
        """This pointer, to numbers of that precision."""
        return Symbol(self.builder, self.value, _SINGLE if single else _DOUBLE)

    def load(self) -> Symbol:
        """Return the vector that this pointer points to."""
        return self.new(self.builder.load(self.value, align=4, typ=self._vector))

    def store(self, vector: Number) -> None:
        self.builder.store(self.operand(vector, self._vector), self.value, align=4)

    @property
    def _vector(self) -> Any:
        return _SINGLE_VECTOR if self.item == _SINGLE else _VECTOR

    def gather(self, offsets: list[Symbol]) -> Symbol:
        vector = _VECTOR(None)
        for lane, offset in enumerate(offsets):
            vector = self.builder.insert_element(vector, self[offset].value, _INDEX(lane))
        return self.new(vector)

    def scatter(self, offsets: list[Symbol], vector: Symbol) -> None:
        for lane, offset in enumerate(offsets):
            self[offset] = self.new(self.builder.extract_element(vector.value, _INDEX(lane)))

    def prefetch(self) -> None:
        """Fetch this pointer's target into the level 2 cache. Any address will do."""
        kind = ir.FunctionType(ir.VoidType(), [self.value.type, *[_INDEX] * 3])
        function = self.builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        self.builder.call(function, [self.value, *map(_INDEX, (0, 2, 1))])

    def call(self, *arguments: Symbol) -> None:
        """Call the kernel whose address this integer is."""
        address = self.builder.inttoptr(self.value, _POINTER)
        values = [argument.value for argument in arguments]
        # llvmlite asks a callee for its signature, which an opaque pointer does not have.
        signature = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        callee = SimpleNamespace(function_type=signature, get_reference=address.get_reference)
        self.builder.call(callee, values)

    def new(self, value: Any) -> Symbol:
        return Symbol(self.builder, value)

    def operand(self, number: Number, kind: Any = None) -> Any:
        """Return LLVM's value for a number, raised to that kind."""
        constant = _INTEGER if isinstance(number, int) else _DOUBLE
        value = number.value if isinstance(number, Symbol) else constant(number)
        if value.type == _INTEGER and kind in (_DOUBLE, _VECTOR, _SINGLE, _SINGLE_VECTOR):
            value = self.builder.sitofp(value, _DOUBLE)
        if value.type == _DOUBLE and kind in (_SINGLE, _SINGLE_VECTOR):
            value = self.builder.fptrunc(value, _SINGLE)
        if kind in (_VECTOR, _SINGLE_VECTOR) and value.type != kind:
            value = self.builder.insert_element(kind(None), value, _INDEX(0))
            everywhere = ir.VectorType(_INDEX, kind.count)(None)
            value = self.builder.shuffle_vector(value, value, everywhere)
        return value

    def alike(self, *numbers: Number) -> list[Any]:
        kinds = [self.operand(number).type for number in numbers]
        kind = next((kind for kind in (_SINGLE_VECTOR, _VECTOR, _DOUBLE) if kind in kinds), None)
        return [self.operand(number, kind) for number in numbers]


Index = Symbol | int
Number = Symbol | float
Integer = Annotated[Symbol, _INTEGER]
Double = Annotated[Symbol, _DOUBLE]
Vector = Annotated[Symbol, _VECTOR]
SingleVector = Annotated[Symbol, _SINGLE_VECTOR]
Integers = Annotated[Symbol, _POINTER, _INTEGER]
Doubles = Annotated[Symbol, _POINTER, _DOUBLE]


class Code:
    """The control flow and the variables of a kernel. Python runs each body once."""

    def __init__(self, function: Any, kinds: Sequence[Any]) -> None:
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.arguments = [
            Symbol(self.builder, argument, *kind.__metadata__[1:])
            for argument, kind in zip(function.args, kinds, strict=True)
        ]

    def array(self, kind: Any, size: int = 1) -> Symbol:
        """Return an array on the stack. It ends up in registers if its indices are constants."""
        item = kind.__metadata__[0]
        with self.builder.goto_entry_block():
            address = self.builder.alloca(item, size)
        address.type = _POINTER  # llvmlite would give it a typed one.
        return Symbol(self.builder, address, item)

    def variable(self, kind: Any, initial: Number) -> Symbol:
        """An array of one item. Only an item can change from one turn of a loop to the next."""
        variable = self.array(kind)
        variable[0] = initial
        return variable

    def lanes(self, single: bool) -> Symbol:
        """The vector 0, 1, 2, ..."""
        kind = _SINGLE_VECTOR if single else _VECTOR
        return Symbol(self.builder, kind([float(lane) for lane in range(kind.count)]))

    def range(self, start: Index, stop: Index, step: Index = 1) -> Iterator[Symbol]:
        """Yield the index of a loop in the kernel. The step must be positive."""
        index = self.variable(Integer, start)
        with self.as_long_as(lambda: index[0] < stop):
            yield index[0]
            index[0] += step

    @contextlib.contextmanager
    def as_long_as(self, *conditions: Callable[[], Symbol]) -> Iterator[None]:
        """A loop. A condition is evaluated only if those before it hold."""
        builder = self.builder
        head, after = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(head)
        builder.position_at_end(head)
        for condition in conditions:
            builder.cbranch(condition().value, onward := builder.append_basic_block(), after)
            builder.position_at_end(onward)
        yield
        builder.branch(head)
        builder.position_at_end(after)

    def when(self, condition: Symbol) -> contextlib.AbstractContextManager[object]:
        return self.builder.if_then(condition.value)

    def cases(self, condition: Symbol) -> Iterator[bool]:
        """A branch for each value of the condition, in which Python knows that value."""
        with self.builder.if_else(condition.value) as branches:
            for holds, branch in zip((True, False), branches, strict=True):
                with branch:
                    yield holds


def trace(kernel: Callable[..., None], *variant: Hashable) -> str:
    """Return the LLVM code of kernel(code, *variant, *arguments). Annotations give the kinds."""
    hints = typing.get_type_hints(kernel, include_extras=True).values()
    kinds = [hint for hint in hints if typing.get_origin(hint) is Annotated]
    signature = ir.FunctionType(ir.VoidType(), [kind.__metadata__[0] for kind in kinds])
    function = ir.Function(ir.Module(), signature, ENTRY)
    function.attributes.alignstack = 64  # Or spilled vectors would straddle cache lines.
    function.attributes.add("nounwind")  # llvmlite writes the alignment only beside such a name.
    code = Code(function, kinds)
    kernel(code, *variant, *code.arguments)
    code.builder.ret_void()
    return str(function.module)
