"""The descriptions of a class's attributes, for `help()`.

A string under an attribute is what editors show. Python itself drops it, so it is read from the
source and appended to the class's docstring.
"""

import ast
import inspect
import itertools
import sys
import textwrap
from typing import TypeVar

Class = TypeVar("Class", bound=type)


def attribute_descriptions(owner: type) -> dict[str, str]:
    """Those of a class at the top level of its module. Empty if the source is not installed."""
    try:
        module = ast.parse(inspect.getsource(sys.modules[owner.__module__]))
    except OSError:
        return {}
    classes = (node for node in module.body if isinstance(node, ast.ClassDef))
    body = next(node.body for node in classes if node.name == owner.__name__)
    descriptions = {}
    for statement, following in itertools.pairwise(body):
        match statement, following:
            case ast.AnnAssign(target=ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                descriptions[name] = " ".join(text.split())
    return descriptions


def described(owner: Class) -> Class:
    """Add the attributes' descriptions to the docstring, and to any pydantic fields."""
    lines = [inspect.cleandoc(owner.__doc__ or ""), "", "Attributes:"]
    fields = getattr(owner, "model_fields", {})
    parents = [each for each in owner.__mro__[::-1] if each.__module__.startswith("relay_env.")]
    descriptions = {k: v for each in parents for k, v in attribute_descriptions(each).items()}
    for name, text in descriptions.items():
        lines += textwrap.wrap(
            f"{name}: {text}", 92, initial_indent=" " * 4, subsequent_indent=" " * 8
        )
        if name in fields:
            fields[name].description = text
    owner.__doc__ = "\n".join(lines)
    return owner
