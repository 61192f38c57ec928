"""Make the manual's reference from the docstrings. MkDocs runs this as a hook.

A line `::: module:name as prefix` stands for a function, or for a class or a module and all its
public members. `prefix` is how users reach it. `only a, b` may follow, to choose among the members.
"""

import inspect
import pkgutil
import re
import textwrap
from typing import Any, NamedTuple

DIRECTIVE = re.compile(r"^::: (\S+) as (\S+)(?: only (.+))?$", re.M)
_SECTION = re.compile(r"^([A-Z][\w ]+)\n-{3,}\n", re.M)
_ITEM = re.compile(r"^(\S.*)\n((?: .*\n?)*)", re.M)
# A longer signature gets a line for each argument, so that it fits a phone.
_MOST_CHARACTERS = 64


class Entry(NamedTuple):
    """A `subject` under its public `name`. Its `owner` may describe arguments that it shares."""

    name: str
    subject: Any
    owner: Any = None

    @property
    def sections(self):
        """By their titles. The summary has none."""
        summary, *rest = _SECTION.split(inspect.getdoc(self.subject) + "\n")
        return {"": summary} | dict(zip(rest[::2], rest[1::2], strict=True))

    @property
    def arguments(self):
        """None for what users do not call."""
        is_made_by_users = inspect.isclass(self.subject) and self.name.startswith("xstpca.")
        if not (inspect.isroutine(self.subject) or is_made_by_users):
            return None
        parameters = inspect.signature(self.subject).parameters.values()
        return [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]


def entries(path, prefix, only=None):
    subject = pkgutil.resolve_name(path)
    yield Entry(prefix, subject)
    if inspect.isfunction(subject):
        return
    names = only.split(", ") if only else getattr(subject, "__all__", vars(subject))
    for name in names:
        if not name.startswith("_"):
            yield Entry(f"{prefix}.{name}", getattr(subject, name), subject)


def items(section):
    """The heads and the descriptions of a section such as Parameters."""
    return [(head, " ".join(text.split())) for head, text in _ITEM.findall(section)]


def _signature(entry):
    signature = str(inspect.Signature(entry.arguments)).replace("'", '"')
    if len(entry.name + signature) > _MOST_CHARACTERS:
        lines = "".join(f"    {argument},\n" for argument in signature[1:-1].split(", "))
        signature = f"(\n{lines})"
    return f"```py\n{entry.name}{signature}\n```"


def _definitions(section):
    for head, text in items(section):
        names, _, kind = head.partition(" : ")
        term = ", ".join(f"`{name}`" for name in names.split(", "))
        yield f"{term}{f': {kind}' if kind else ''}\n:   {text}" if text else head


def _markdown(entry):
    yield f"{'##' if entry.owner is None else '###'} {entry.name}"
    if entry.arguments is not None:
        yield _signature(entry)
    for title, section in entry.sections.items():
        if not title:
            yield section
        elif title == "Examples":
            yield f"```pycon\n{textwrap.dedent(section).strip()}\n```"
        else:
            yield f"**{title}**"
            yield from _definitions(section)


def on_page_markdown(markdown, **_):
    def expanded(directive):
        return "\n\n".join(part for e in entries(*directive.groups()) for part in _markdown(e))

    return DIRECTIVE.sub(expanded, markdown)
