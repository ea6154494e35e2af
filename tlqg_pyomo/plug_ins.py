"""Tables of named things that installed packages can add to, through entry points."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from importlib import metadata
from typing import Any, TypeVar

from tlqg_pyomo.errors import ScenarioError, unknown

_Kind = TypeVar("_Kind")


@dataclass(frozen=True, eq=False)
class PlugIns(Mapping[str, _Kind]):
    """The built-in things of one kind, then those of packages, which are sought only if need be.

    Looking up one that is unknown or broken raises ScenarioError.
    """

    kind: str  # such as "solver", for the entry points of the group tlqg_pyomo.solvers
    built_in: Mapping[str, _Kind]
    make: Callable[[str, Any], _Kind]  # from an entry point's name and what it points to

    def _points(self) -> metadata.EntryPoints:
        return metadata.entry_points(group=f"tlqg_pyomo.{self.kind}s")

    def __contains__(self, name: object) -> bool:
        return name in self.built_in or name in self._points().names

    def __iter__(self) -> Iterator[str]:
        return iter([*self.built_in, *sorted(self._points().names - self.built_in.keys())])

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, name: str) -> _Kind:
        if name in self.built_in:
            return self.built_in[name]
        if name not in self:
            raise ScenarioError(f"{self.kind}: {unknown(self.kind, name, self)}")
        try:
            return self.make(name, self._points()[name].load())
        except Exception as error:
            fault = f"the plug-in {name!r} fails to load ({error!r})"
            raise ScenarioError(f"{self.kind}: {fault}; repair or uninstall it") from error
