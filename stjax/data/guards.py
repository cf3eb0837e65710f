"""Keeping labels out of JAX's compile key, unless a trace has read them.

Data are pytrees whose numbers are leaves. A few things that shape a program cannot be leaves: the
count of gaps, the levels of a factor, and any label that the user's own traced code looks at. JAX
would key its cache on all of them, and compile again for every window of a data set. Here each
read that a trace makes leaves a *guard*, as in tracing compilers, and two keys are equal if the
data behind each pass the guards of the other. So a program is reused exactly when it is valid.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, TypeVar

T = TypeVar("T")

Counts = tuple[int, ...]


class Guards(Generic[T]):
    """The concrete originals of traced data, and what has been read of them.

    There are several originals if data sets were stacked for `vmap`.
    """

    def __init__(self, originals: Callable[[], Sequence[T]]) -> None:
        self._originals = originals
        self._measures: dict[str, frozenset[Hashable]] = {}
        self._tests: dict[Hashable, tuple[int, Callable[[Guards[T]], bool]]] = {}
        self.reads = 0

    @functools.cached_property
    def originals(self) -> Sequence[T]:
        return self._originals()

    def common(self, what: str, identify: Callable[[T], Hashable]) -> T:
        """An original. The program will serve only data for which `identify` gives the same."""
        found = self._measured(what, identify)
        if len(found) > 1:
            raise ValueError(
                f"the stacked data sets differ in their {what}, which this needs to be the same; "
                "take them one at a time"
            )
        self._add((what, found), lambda other: other._measured(what, identify) == found)
        return self.originals[0]

    def bound(self, what: str, count: Callable[[T], Counts]) -> Counts:
        """The largest counts. The program will serve only data whose counts are no larger."""

        def largest(guards: Guards[T]) -> Counts:
            return tuple(map(max, zip(*guards._measured(what, count), strict=True)))  # pyright: ignore[reportCallIssue, reportArgumentType]

        most = largest(self)
        self._add((what, most), lambda other: all(map(int.__le__, largest(other), most)))
        return most

    def admits(self, other: "Guards[T]", since: int) -> bool:
        """Whether `other` passes the guards from the read numbered `since` on."""
        return all(test(other) for when, test in list(self._tests.values()) if when >= since)

    def lend(self, other: "Guards[T]", since: int) -> None:
        """A trace that reuses a program depends on all that was read to make it."""
        for name, (when, test) in list(self._tests.items()):
            if when >= since:
                other._add(name, test)

    def _measured(self, what: str, measure: Callable[[T], Hashable]) -> frozenset[Hashable]:
        if what not in self._measures:
            self._measures[what] = frozenset(map(measure, self.originals))
        return self._measures[what]

    def _add(self, name: Hashable, test: "Callable[[Guards[T]], bool]") -> None:
        self._tests[name] = self.reads, test
        self.reads += 1


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Key(Generic[T]):
    """The static part of a pytree of data.

    Attributes:
        structure: What must always be equal.
        since: The count of reads when the data were flattened. Only later ones bind this key, so
            data that some earlier trace has read can still be stacked with others.
        traced: Whether the data were flattened within a trace.
    """

    structure: Hashable
    guards: Guards[T]
    since: int
    traced: bool

    @classmethod
    def of(cls, structure: Hashable, guards: Guards[T], *, traced: bool) -> "Key[T]":
        return cls(structure, guards, guards.reads, traced)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Key) or self.structure != other.structure:
            return False
        if self.guards is other.guards:
            return True
        pairs = (self, other), (other, self)
        if not all(a.guards.admits(b.guards, a.since) for a, b in pairs):
            return False
        for a, b in pairs:
            if b.traced:
                a.guards.lend(b.guards, a.since)
        return True

    def __hash__(self) -> int:
        return hash(self.structure)

    def __repr__(self) -> str:
        return repr(self.structure)
