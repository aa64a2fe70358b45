"""Polynomials in the impurity's fermionic modes."""

import functools
import itertools
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np
import scipy.sparse as sp

from ..core import checks, limits
from ..core.checks import Array
from ..core.errors import InputError
from ..runtime import memory

# A product of factors (kind, flavour). Sorted, it is normal-ordered.
OperatorString: TypeAlias = tuple[tuple[int, int], ...]
CREATE, ANNIHILATE = 0, 1
_OTHER_ALGEBRAS = {
    "triqs": "TRIQS",
    "pytriqs": "TRIQS",
    "dcorelib": "DCore's TRIQS",
    "qutip": "QuTiP",
}


@functools.lru_cache(maxsize=65536)
def _normal_order(string: OperatorString) -> tuple[tuple[OperatorString, int], ...]:
    """Each factor in turn moves to its place. Creators and annihilators are held as bits."""
    if all(first < second for first, second in itertools.pairwise(string)):
        return ((string, 1),)
    terms = [(0, 0, 1)]
    for kind, a in string:
        bit, earlier, terms = 1 << a, terms, []
        for created, removed, sign in earlier:
            passed = (removed >> (a + 1)).bit_count()
            if bool(removed & bit) == (kind == CREATE):  # it joins them, or contracts with one
                terms.append((created, removed ^ bit, sign * (-1) ** passed))
            if kind == CREATE and not created & bit:
                passed = removed.bit_count() + (created >> (a + 1)).bit_count()
                terms.append((created | bit, removed, sign * (-1) ** passed))
    return tuple((_factors(CREATE, x) + _factors(ANNIHILATE, y), sign) for x, y, sign in terms)


@functools.cache
def _factors(kind: int, bits: int) -> OperatorString:
    return tuple((kind, a) for a in range(bits.bit_length()) if bits >> a & 1)


@attrs.frozen(eq=False, repr=False)
class Operator:
    """An impurity operator, built from `c`, `c_dag` and `n` by sums, products and scaling.

    Example:
        >>> hop = 0.5 * im.c_dag(0) * im.c(2)
        >>> (hop + hop.dagger()).matrix(3).shape
        (8, 8)
    """

    _terms: Mapping[OperatorString, complex]
    _flavours: int  # counts flavours whose terms have cancelled too, as in 0 * n(1)

    __array_ufunc__ = None  # NumPy scalars then leave the product to this class

    @property
    def flavours(self) -> int:
        """One more than the highest flavour that went into this operator."""
        return self._flavours

    def dagger(self) -> "Operator":
        """The Hermitian conjugate."""
        terms = (
            (tuple((1 - kind, a) for kind, a in reversed(string)), value.conjugate())
            for string, value in self._terms.items()
        )
        return _collect(terms, self._flavours)

    def matrix(self, flavours: int | None = None) -> Array:
        """The matrix in the basis of density matrices, where flavour 0 is the highest bit.

        It has the shape (2^flavours, 2^flavours).
        """
        flavours = self._flavours if flavours is None else checks.whole(flavours, "flavours")
        if flavours > limits.FLAVOURS:
            raise InputError(f"flavours = {flavours}, but the limit is {limits.FLAVOURS}.")
        what = f"A dense matrix for {flavours} flavours"
        if flavours > 10:
            memory.require(16 * 4**flavours, memory.current_limit(), what, "Use fewer.")
        return np.asarray(sparse_matrix(self, flavours).toarray())

    def __add__(self, other: Any) -> "Operator":
        if not isinstance(other, Operator | numbers.Number | np.ndarray | np.generic):
            return NotImplemented
        other = as_operator(other, "A term")
        terms = (*self._terms.items(), *other._terms.items())
        return _collect(terms, max(self._flavours, other._flavours))

    __radd__ = __add__

    def __mul__(self, other: Any) -> "Operator":
        if not isinstance(other, Operator | numbers.Number | np.ndarray | np.generic):
            return NotImplemented
        other = as_operator(other, "A factor")
        _require_small(factors_in_product(self, other))
        terms = ((v + w, x * y) for v, x in self._terms.items() for w, y in other._terms.items())
        return _collect(terms, max(self._flavours, other._flavours))

    __matmul__ = __mul__

    def __rmul__(self, other: Any) -> "Operator":
        return self * other

    def __truediv__(self, other: complex) -> "Operator":
        return self * (1 / other)

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: Any) -> "Operator":
        return self + -other

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def __pow__(self, exponent: int) -> "Operator":
        exponent = checks.whole(exponent, "The exponent")
        limits.require(exponent, limits.EXPONENT, "The exponent of an operator is {}")
        power = Operator({(): 1 + 0j}, self._flavours)
        for _ in range(exponent):
            _require_small(exponent * factors_in_product(power, self))
            power *= self
        return power

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Operator) and self._terms == other._terms

    def __hash__(self) -> int:
        return hash(frozenset(self._terms.items()))

    def as_formula(self) -> str:
        """As a job file would give it."""
        terms = []
        for string in sorted(self._terms, key=lambda string: (len(string), string)):
            value = self._terms[string]
            flavours = [a for _, a in string[: len(string) // 2]]
            factors = [f"{'c' if kind else 'c_dag'}({a})" for kind, a in string]
            if string == tuple((kind, a) for kind in (CREATE, ANNIHILATE) for a in flavours):
                factors = [f"n({a})" for a in flavours]
                value *= (-1) ** (len(flavours) // 2)
            terms.append("*".join([repr(value if value.imag else value.real), *factors]))
        return " + ".join(terms).replace("+ -", "- ") or "0"

    __repr__ = as_formula


def factors_in_product(one: Operator, other: Operator) -> int:
    """The work of multiplying out, in factors that have to be put in order."""
    lengths = [sum(map(len, terms_of(x))) for x in (one, other)]
    return lengths[0] * len(terms_of(other)) + lengths[1] * len(terms_of(one))


def _require_small(factors: int) -> None:
    limits.require(factors, limits.FACTORS, "This product of operators has over {} factors")


def _collect(terms: Iterable[tuple[OperatorString, complex]], flavours: int) -> Operator:
    total: dict[OperatorString, complex] = {}
    for string, value in terms:
        for ordered, sign in _normal_order(string):
            total[ordered] = total.get(ordered, 0j) + sign * value
    return Operator({string: value for string, value in total.items() if value}, flavours)


def from_terms(terms: Iterable[tuple[OperatorString, complex]], flavours: int) -> Operator:
    """The sum of these strings, each in any order, with their coefficients."""
    return _collect(terms, flavours)


def as_operator(value: Any, name: str) -> Operator:
    if isinstance(value, Operator):
        return value
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if (package := type(value).__module__.partition(".")[0]) in _OTHER_ALGEBRAS:
        raise InputError(
            f"{name} is {checks.kind_of(value)} from {_OTHER_ALGEBRAS[package]}, which is not "
            "read. Write it with im.c, im.c_dag and im.n, or by block with DMFTSolver's c, "
            "c_dag and n."
        )
    if not isinstance(value, numbers.Complex):
        raise InputError(
            f"{name} is {checks.kind_of(value)}, but it must be a number or an operator "
            "built from im.c, im.c_dag and im.n."
        )
    size: Any = abs(value)
    if not size <= limits.MAGNITUDE:
        raise InputError(
            f"{name} is {checks.shown(value)}, but an operator's coefficients must be finite, and "
            f"the limit of their size is {limits.MAGNITUDE:g}."
        )
    return Operator({(): complex(value)} if value else {}, 0)


def _mode(kind: int, flavour: int) -> Operator:
    flavour = checks.whole(flavour, "flavour")
    if flavour >= limits.FLAVOURS:
        raise InputError(f"flavour = {flavour}, but the limit is {limits.FLAVOURS} flavours.")
    return Operator({((kind, flavour),): 1 + 0j}, flavour + 1)


def c(flavour: int) -> Operator:
    """The annihilator d of a flavour. Flavours are numbered 2 × orbital + spin, with up = 0."""
    return _mode(ANNIHILATE, flavour)


def c_dag(flavour: int) -> Operator:
    """The creator d† of a flavour, numbered as for `c`."""
    return _mode(CREATE, flavour)


def n(flavour: int) -> Operator:
    """The occupation d† d of a flavour, numbered as for `c`."""
    return c_dag(flavour) * c(flavour)


def terms_of(operator: Operator) -> Mapping[OperatorString, complex]:
    return operator._terms


def size_of(operator: Operator) -> float:
    """The largest coefficient, leaving out the constant."""
    return max((abs(value) for string, value in operator._terms.items() if string), default=0.0)


def is_hermitian(operator: Operator) -> bool:
    skew = operator - operator.dagger()
    largest = max(map(abs, operator._terms.values()), default=0.0)
    return all(abs(value) <= 1e-11 * largest for value in skew._terms.values())


def parities_of(operator: Operator) -> set[int]:
    return {len(string) % 2 for string in operator._terms}


def charges_of(operator: Operator, flavours: int) -> list[tuple[int, ...]]:
    """For each term, the number of particles that it adds to each flavour."""
    return [
        tuple(((CREATE, a) in string) - ((ANNIHILATE, a) in string) for a in range(flavours))
        for string in operator._terms
    ]


def has_pairing(hamiltonian: Operator) -> bool:
    """Whether a term changes the number of particles."""
    return any(2 * sum(kind for kind, _ in string) != len(string) for string in hamiltonian._terms)


def relabelled(operator: Operator, permutation: Sequence[int]) -> Operator:
    terms = (
        (tuple((kind, permutation[a]) for kind, a in string), value)
        for string, value in operator._terms.items()
    )
    return _collect(terms, len(permutation))


def filled_flavours(flavours: int) -> Array:
    """The occupations of each basis state, of shape (2^flavours, flavours)."""
    return (np.arange(2**flavours)[:, None] >> np.arange(flavours)[::-1]) & 1


def bit_parity(states: Array) -> Array:
    """+1 for an even number of set bits, and −1 for an odd one."""
    return 1 - 2 * (np.bitwise_count(states).astype(np.int64) & 1)


def act(string: OperatorString, flavours: int) -> tuple[Array, Array]:
    """The basis state that `string` makes of each basis state, and its sign, or 0."""
    states = np.arange(2**flavours)
    signs = np.ones(len(states), np.int64)
    for kind, a in reversed(string):
        shift = flavours - 1 - a
        signs *= ((states >> shift) & 1 == kind) * bit_parity(states >> (shift + 1))
        states = states ^ (1 << shift)
    return states, signs


def sparse_matrix(operator: Operator, flavours: int) -> sp.csr_array:
    if any(a >= flavours for string in operator._terms for _, a in string):
        raise InputError(
            f"The operator {operator} acts on flavour {operator.flavours - 1}, "
            f"but the impurity has flavours 0 to {flavours - 1}."
        )
    size = 2**flavours
    rows, values = [np.arange(size)], [np.zeros(size, complex)]
    for string, value in operator._terms.items():
        states, signs = act(string, flavours)
        rows.append(states)
        values.append(value * signs)
    columns = np.tile(np.arange(size), len(rows))
    matrix = sp.csr_array((np.concatenate(values), (np.concatenate(rows), columns)), (size, size))
    matrix.eliminate_zeros()
    return matrix
