"""The objects that a script has defined, and the active one, to which a `~` line applies."""

from dataclasses import dataclass, field

from sdpflow.errors import suggestion
from sdpflow.io.opendss.engine import class_names, property_names
from sdpflow.io.opendss.script import Statement

_BUILT_IN = ("vsource.source", "loadshape.default", "growthshape.default")


@dataclass
class Objects:
    """Objects are named `class.name`, in lower case. As in OpenDSS, each class has an active object of its own."""

    allow_duplicates: bool = False
    kind: str = ""
    """The active class."""
    redefined: list[str] = field(default_factory=list)
    undefined: list[str] = field(default_factory=list)
    _defined: set[str] = field(default_factory=lambda: set(_BUILT_IN))
    _active: dict[str, str] = field(default_factory=dict)
    _newest: dict[str, str] = field(default_factory=dict)
    _equivalent_loads: tuple[str, ...] = ()
    """How the names start of the loads that `Remove` has made."""

    @property
    def active(self) -> str | None:
        return self._active.get(self.kind)

    def parse(self, statement: Statement, target: str) -> tuple[str, str]:
        """The class of `Class.name` in lower case, and the name as typed. A bare name is in the active class."""
        kind, dot, name = target.partition(".")
        if not dot:
            kind = self.kind
            name = target
        kind = kind.lower()
        if kind != "circuit" and kind not in class_names().spelling:
            hint = suggestion(kind, class_names().ordered)
            raise statement.error(f'"{target[:60]}" does not start with an OpenDSS class, as in Line.name{hint}')
        return kind, name

    def define(self, kind: str, name: str) -> tuple[str, bool]:
        """The object of a `New`, and whether it is new: a second `New` of an element edits the first."""
        target = f"{kind}.{name.lower()}"
        is_repeat = target in self._defined and "enabled" in property_names(kind).spelling
        if is_repeat and not self.allow_duplicates:
            self.redefined.append(target)
            self.select(kind, name)
            return target, False
        if is_repeat:
            target += f"#{len(self._defined)}"
        self._defined.add(target)
        self.kind = kind
        self._active[kind] = self._newest[kind] = target
        return target, True

    def select(self, kind: str, name: str) -> str | None:
        """Make an object active. If there is no such object, only its class becomes active."""
        target = f"{kind}.{name.lower()}"
        self.kind = kind
        if target not in self._defined and not target.startswith(self._equivalent_loads):
            self.undefined.append(target)
            return None
        self._active[kind] = target
        return target

    def deselect(self) -> None:
        self._active.pop(self.kind, None)

    def select_newest(self, kind: str) -> None:
        """Make the newest object of a class the active one, as `BatchEdit` does by running through them all."""
        self.kind = kind
        if kind in self._newest:
            self._active[kind] = self._newest[kind]

    def expect_equivalent_load(self, removed: str) -> None:
        """Expect the `Load.Eq_x_BUS` that `Remove Line.x` puts in the place of what it removes."""
        self._equivalent_loads += (f"load.eq_{removed.partition('.')[2].lower()}_",)
