"""A script's variables: `var @kv=4.16`, then `kv=@kv`, `kvs=[12.47 @kv]`, `kv=(@kv 3 sqrt /)` or `New Load.@name`."""

import re
from dataclasses import dataclass, field

from sdpflow.io.opendss.arithmetic import is_calculation, number
from sdpflow.io.opendss.engine import class_names
from sdpflow.io.opendss.syntax import Parameter

_WORD = re.compile(r"""(?<![^\s,=|"'(\[{])@[^\s,=|.^"')\]}]+""")
"""A variable starts a word and ends at a dot, so that `@bus.1.2` names nodes. An @ inside a name is only a letter."""
_MAX_DEPTH = 16
_MAX_CHARACTERS = 5_000_000
"""Variables that are made of variables can grow without end. Both limits are far above real use."""


@dataclass
class Variables:
    _values: dict[str, str] = field(default_factory=dict)

    def define(self, item: Parameter) -> None:
        """Define a variable. As in OpenDSS, `@b=@a` copies the present value, while `@b=(@a 2 *)` is worked out
        wherever it is used."""
        name = item.name.lower()
        mentioned = [word.lower() for word in _WORD.findall(item.value)]
        is_copy = len(item.value.split()) == 1
        self._values[name] = self._expand(item.value) if is_copy or name in mentioned else item.value

    def replace(self, item: Parameter) -> Parameter:
        """The parameter with every known variable in its value replaced."""
        if "@" not in item.value:
            return item
        kind, dot, name = item.value.partition(".")
        if name.startswith("@") and kind.lower() in ("circuit", *class_names().ordered):
            return item._replace(value=kind + dot + self._expand(name), quoted=True)
        return item._replace(value=self._expand(item.value), quoted=True)

    def _expand(self, text: str, depth: int = 0) -> str:
        """Put each variable's value in the place of its name."""
        if depth > _MAX_DEPTH:
            raise ValueError(f'the variables in "{text[:40]}" are defined by one another')
        length = len(text)

        def value_of(word: re.Match[str]) -> str:
            nonlocal length
            if word[0].lower() not in self._values:
                return word[0]
            value = self._expand(self._values[word[0].lower()], depth + 1)
            length += len(value)
            if length > _MAX_CHARACTERS:
                raise ValueError(f'the variables in "{text[:40]}" stand for too much text')
            result = number(value) if is_calculation(value) else None
            return value if result is None else repr(result)  # in a list, a calculation is one entry

        return _WORD.sub(value_of, text)
