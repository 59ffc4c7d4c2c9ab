"""Tell the arguments that a user gave from those that `dataclasses.replace` copied.

`replace(Settings(), prior="paper")` chooses a prior, and `replace(Settings(), jumps=False)` does not, though both pass
the same one. `replace` passes its changes first, and then the other fields in order. So if a class begins with a
private field, the arguments before that one are the user's.
"""

from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from itertools import takewhile
from typing import Any, TypeVar

T = TypeVar("T")
Arguments = dict[str, Any]


def noting_changes(private_fields: Callable[[Arguments, set[str]], Arguments]) -> Callable[[type[T]], type[T]]:
    """Decorate a dataclass. `private_fields` gives their values, from all the arguments and the names of the user's."""

    def decorate(cls: Any) -> Any:
        initialise = cls.__init__
        first_field = fields(cls)[0].name

        @wraps(initialise)
        def initialise_with_changes(self: Any, *positional: Any, **arguments: Any) -> None:
            changed = set(takewhile(lambda name: name != first_field, arguments))
            initialise(self, *positional, **arguments | private_fields(arguments, changed))

        cls.__init__ = initialise_with_changes
        return cls

    return decorate
